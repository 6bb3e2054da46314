//! Reed-Solomon on one core, beside ISA-L, whose shared library is named by `ISAL_LIB`.
#![allow(unsafe_code, reason = "calls a C library")]

mod common;

use std::ffi::c_int;

use gcblock_tfr::{Code, FragmentNo, FragmentSet, Kernel, Recipe};
use libloading::Library;
use rand::RngExt as _;

const SHAPES: [(u16, u16); 5] = [(20, 2), (30, 2), (40, 5), (15, 7), (75, 13)];

type InitTables = unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8);
type EncodeData = unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

struct IsaL {
    init_tables: InitTables,
    encode_data: EncodeData,
    _library: Library,
}

impl IsaL {
    fn load(path: &std::ffi::OsStr) -> Result<Self, libloading::Error> {
        // SAFETY: the user names ISA-L, these are the signatures in its erasure_code.h, and we keep it loaded.
        unsafe {
            let library = Library::new(path)?;
            let (init_tables, encode_data) = (*library.get(b"ec_init_tables")?, *library.get(b"ec_encode_data")?);
            Ok(Self { init_tables, encode_data, _library: library })
        }
    }

    /// Prepares the recipe's matrix, which is its result on the identity, and gives the job that applies it.
    fn job<'a>(&'a self, recipe: &Recipe, inputs: &'a [&[u8]], outputs: &'a mut [&mut [u8]]) -> impl FnMut() + use<'a> {
        let (k, rows, len) = (inputs.len(), outputs.len(), inputs[0].len());
        let identity: Vec<Vec<u8>> = (0..k).map(|row| (0..k).map(|column| u8::from(row == column)).collect()).collect();
        let matrix = recipe.apply(&identity.iter().map(Vec::as_slice).collect::<Vec<_>>()).concat();
        let mut tables = vec![0; 32 * k * rows];
        let inputs: Vec<_> = inputs.iter().map(|input| input.as_ptr()).collect();
        let outputs: Vec<_> = outputs.iter_mut().map(|output| output.as_mut_ptr()).collect();
        let [k, rows, len] = [k, rows, len].map(|number| number as c_int);
        // SAFETY: the tables have the documented size, and the columns are `len` long and borrowed for the job's life.
        unsafe { (self.init_tables)(k, rows, matrix.as_ptr(), tables.as_mut_ptr()) };
        move || unsafe { (self.encode_data)(len, k, rows, tables.as_ptr(), inputs.as_ptr(), outputs.as_ptr()) }
    }
}

/// Encoding, and decoding with as many data fragments lost as there is parity.
fn recipes(k: u16, parity: u16) -> [Recipe; 2] {
    let code = Code::reed_solomon(k, parity).expect("the shapes are valid");
    let lost: FragmentSet = (0..parity).map(FragmentNo).collect();
    [code.all().difference(code.data()), lost]
        .map(|wanted| code.recipe(wanted, code.all().difference(wanted)).expect("k fragments are left"))
}

/// `count` slices end to end, as in a segment, from a cache line's start.
fn slices(buffer: &mut Vec<u8>, count: usize, len: usize) -> Vec<&mut [u8]> {
    buffer.resize(count * len + 64, 0);
    rand::rng().fill(buffer.as_mut_slice());
    let start = buffer.as_ptr().align_offset(64);
    buffer[start..].chunks_mut(len).take(count).collect()
}

/// Our speed and ISA-L's, in GB of data a second.
fn speeds(kernel: Kernel, isa_l: Option<&IsaL>, recipe: &Recipe, rows: usize, len: usize) -> (f64, Option<f64>) {
    let k = recipe.sources().len();
    let [mut a, mut b, mut c] = [Vec::new(), Vec::new(), Vec::new()];
    let inputs: Vec<&[u8]> = slices(&mut a, k, len).into_iter().map(|slice| &*slice).collect();
    let (mut ours, mut theirs) = (slices(&mut b, rows, len), slices(&mut c, rows, len));
    let repeats = (4 << 20) / (k * len) + 1;
    let mut peer = isa_l.map(|isa_l| isa_l.job(recipe, &inputs, &mut theirs));
    let times =
        common::race([&mut || (0..repeats).for_each(|_| recipe.apply_into(kernel, &inputs, &mut ours)), &mut || {
            peer.iter_mut().for_each(|job| (0..repeats).for_each(|_| job()))
        }]);
    drop(peer);
    assert!(isa_l.is_none() || ours == theirs, "ISA-L gives other bytes");
    let [ours, theirs] = times.map(|seconds| (repeats * k * len) as f64 / seconds / 1e9);
    (ours, isa_l.map(|_| theirs))
}

fn main() -> Result<(), libloading::Error> {
    let isa_l = std::env::var_os("ISAL_LIB").map(|path| IsaL::load(&path)).transpose()?;
    if isa_l.is_none() {
        println!("NOT RUN: the comparison with ISA-L. Set ISAL_LIB to the path of its shared library.");
    }
    let title = format!("Reed-Solomon with {}, in GB/s, and as a multiple of ISA-L", Kernel::fastest());
    common::table(&title, "k + r | Encode, 4 KiB slices | Decode, 4 KiB | Encode, 1 MiB | Decode, 1 MiB");
    for (k, parity) in SHAPES {
        let cell = |(recipe, len)| match speeds(Kernel::fastest(), isa_l.as_ref(), &recipe, parity.into(), len) {
            (ours, Some(theirs)) => format!("{ours:.1} ({:.2}×)", ours / theirs),
            (ours, None) => format!("{ours:.1}"),
        };
        let cases = [4 << 10, 1 << 20].into_iter().flat_map(|len| recipes(k, parity).map(|recipe| (recipe, len)));
        println!("| {k} + {parity} | {} |", cases.map(cell).collect::<Vec<_>>().join(" | "));
    }

    let columns: String = SHAPES.iter().map(|(k, parity)| format!(" | {k} + {parity}")).collect();
    common::table("Encoding on each kernel, in GB/s, with 4 KiB slices", &format!("Kernel{columns}"));
    for &kernel in Kernel::available() {
        let cell =
            |(k, parity)| format!("{:.1}", speeds(kernel, None, &recipes(k, parity)[0], parity.into(), 4 << 10).0);
        println!("| {kernel} | {} |", SHAPES.map(cell).join(" | "));
    }
    Ok(())
}
