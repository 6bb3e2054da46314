//! The outputs that a block spends, in the form of Core's `/rest/spenttxouts`: one list for each transaction.

use std::fmt;

use bitcoin_slices::bsl;
use serde_json::value::RawValue;

use crate::block::{MAX_BLOCK_LEN, Outputs};
use crate::wire::{Cursor, Malformed};

const SATOSHIS_PER_COIN: u64 = 100_000_000;
/// No transaction is shorter than 60 bytes. Without this, a record of empty lists would take 16 times its length.
const MAX_LISTS: usize = MAX_BLOCK_LEN / 60;

/// One list for each transaction. The coinbase's is empty.
pub(crate) fn parse(raw: &[u8]) -> Result<Vec<Outputs<'_>>, Malformed> {
    let mut cursor = Cursor(raw);
    let count = Some(cursor.count()?).filter(|&count| count <= MAX_LISTS).ok_or(Malformed::TooManyTransactions)?;
    let lists = (0..count).map(|_| Outputs::read(&mut cursor)).collect::<Result<Vec<_>, _>>()?;
    cursor.finish()?;
    if lists.first().is_some_and(|list| list.raw() == [0]) { Ok(lists) } else { Err(Malformed::NoCoinbase) }
}

/// Passes what [`parse`] passes, and keeps one piece at a time.
pub(crate) fn check_pieces(pieces: &mut dyn Iterator<Item = Vec<u8>>) -> Result<(), Malformed> {
    let mut record = Pieces { rest: pieces, piece: Vec::new(), at: 0 };
    let lists = record.count()?;
    if lists > MAX_LISTS as u64 {
        return Err(Malformed::TooManyTransactions);
    }
    if lists == 0 || record.count()? != 0 {
        return Err(Malformed::NoCoinbase);
    }
    for _ in 1..lists {
        for _ in 0..record.count()? {
            record.skip(size_of::<i64>() as u64)?;
            let script_len = record.count()?;
            record.skip(script_len)?;
        }
    }
    if record.skip(1).is_ok() { Err(Malformed::TrailingBytes) } else { Ok(()) }
}

struct Pieces<'a> {
    rest: &'a mut dyn Iterator<Item = Vec<u8>>,
    piece: Vec<u8>,
    at: usize,
}

impl Pieces<'_> {
    fn skip(&mut self, mut len: u64) -> Result<(), Malformed> {
        while len > (self.piece.len() - self.at) as u64 {
            len -= (self.piece.len() - self.at) as u64;
            (self.piece, self.at) = (self.rest.next().ok_or(Malformed::Truncated)?, 0);
        }
        self.at += len as usize;
        Ok(())
    }

    fn count(&mut self) -> Result<u64, Malformed> {
        let mut bytes = [0; 9];
        for len in 1..=bytes.len() {
            self.skip(1)?;
            bytes[len - 1] = self.piece[self.at - 1];
            match bsl::scan_len(&bytes[..len], &mut 0) {
                Err(bitcoin_slices::Error::MoreBytesNeeded) => {}
                count => return Ok(count?),
            }
        }
        Err(Malformed::Truncated)
    }
}

/// An amount as Core writes it.
pub(crate) fn amount(satoshis: i64) -> impl fmt::Display {
    let (sign, size) = (if satoshis < 0 { "-" } else { "" }, satoshis.unsigned_abs());
    fmt::from_fn(move |f| write!(f, "{sign}{}.{:08}", size / SATOSHIS_PER_COIN, size % SATOSHIS_PER_COIN))
}

pub(crate) fn amount_to_json(satoshis: i64) -> Box<RawValue> {
    RawValue::from_string(amount(satoshis).to_string()).expect("digits around a point are a JSON number")
}

/// Reads the digits themselves: a float would round large amounts.
pub(crate) fn amount_from_json(amount: &RawValue) -> Option<i64> {
    let (coins, fraction) = amount.get().split_once('.').unwrap_or((amount.get(), ""));
    (fraction.len() <= 8).then(|| format!("{coins}{fraction:0<8}").parse().ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_keep_their_last_digit() {
        for (satoshis, text) in [(0, "0.00000000"), (1, "0.00000001"), (2_099_999_997_690_001, "20999999.97690001")] {
            assert_eq!(amount_to_json(satoshis).get(), text);
            assert_eq!(amount_from_json(&amount_to_json(satoshis)), Some(satoshis));
        }
        assert_eq!(amount_from_json(&RawValue::from_string("1e-8".into()).unwrap()), None);
    }

    #[test]
    fn malformed_records_are_refused() {
        assert_eq!(parse(&[1, 0]).unwrap().len(), 1);
        for bad in [&[][..], &[0], &[1, 0, 0], &[2, 0], &[2, 0, 1, 5], &[0xfe, 0xff, 0xff, 0xff, 0xff]] {
            assert!(parse(bad).is_err(), "{bad:?}");
        }
        let empty_lists = [&[0xfe, 0, 0, 2, 0][..], &[0; 2 << 16]].concat();
        assert_eq!(parse(&empty_lists).err(), Some(Malformed::TooManyTransactions));
    }

    #[test]
    fn a_record_in_pieces_is_judged_as_it_is_whole() {
        let sound = [&[3, 0, 1][..], &[7; 8], &[0xfd, 0xfd, 0], &[1; 0xfd], &[2], &[0; 9], &[5; 8], &[1, 9]].concat();
        let changed = |at: usize, byte| [&sound[..at], &[byte], &sound[at + 1..]].concat();
        let mut records = vec![sound.clone(), [&sound[..], &[0]].concat()];
        for at in 0..sound.len() {
            records.extend([sound[..at].to_vec(), changed(at, 0), changed(at, 0xfc), changed(at, 0xff)]);
        }
        assert!(parse(&sound).is_ok());
        for (record, piece_len) in records.iter().flat_map(|record| [1, 2, 7, 999].map(|len| (record, len))) {
            let in_pieces = check_pieces(&mut record.chunks(piece_len).map(<[u8]>::to_vec));
            assert_eq!(in_pieces.is_ok(), parse(record).is_ok(), "{record:?}");
        }
    }
}
