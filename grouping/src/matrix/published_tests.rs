//! Latency files as they are published: lists with further columns, and tables with notes and holes.

use super::*;

const NAMES: [&str; 6] = ["Oslo", "Bergen", "Turku", "Lima", "Quito", "Cali"];
const NUMBERS: [&str; 6] = ["1", "2", "3", "4", "5", "6"];

fn delay(a: usize, b: usize) -> usize {
    if a == b { 0 } else { 20 + 3 * (a + b) + if a / 3 == b / 3 { 0 } else { 150 } }
}

fn parse(text: &str, [from, to, distance]: [&str; 3]) -> Result<Matrix, MatrixError> {
    let [from, to, distance] = [from, to, distance].map(|name| (!name.is_empty()).then(|| name.to_owned()));
    Matrix::parse_columns(text.as_bytes(), ReadOptions::default(), &ListColumns { from, to, distance })
}

/// Each host is there once, and each pair that `is_measured` has its delay.
#[track_caller]
fn assert_reads(text: &str, asked: [&str; 3], names: [&str; 6], is_measured: impl Fn(usize, usize) -> bool) -> Matrix {
    let matrix = parse(text, asked).unwrap_or_else(|error| panic!("{error} in\n{text}"));
    assert_eq!(matrix.hosts(), 6, "in\n{text}");
    let host = |name| (0..6).find(|&host| matrix.label(host) == name).unwrap_or_else(|| panic!("{name} in\n{text}"));
    for (a, b) in (0..6).flat_map(|a| (0..a).map(move |b| (a, b))) {
        let expected = (is_measured(a, b) || is_measured(b, a)).then_some(delay(a, b) as f32);
        assert_eq!(matrix.get(host(names[a]), host(names[b])), expected, "{a} and {b} in\n{text}");
    }
    matrix
}

/// In `row`, A and B stand for the hosts, D for their delay, and N for the row's number.
fn list(header: &str, row: &str, names: [&str; 6]) -> String {
    let pairs = (0..6).flat_map(|a| (0..6).map(move |b| (a, b))).filter(|(a, b)| a != b);
    let line = |(number, (a, b)): (usize, (usize, usize))| {
        let cell = |cell: &str| match cell {
            "A" => names[a].to_owned(),
            "B" => names[b].to_owned(),
            "D" => delay(a, b).to_string(),
            "N" => number.to_string(),
            other => other.to_owned(),
        };
        row.split(',').map(cell).collect::<Vec<_>>().join(",") + "\n"
    };
    format!("{header}\n{}", pairs.enumerate().map(line).collect::<String>())
}

#[test]
fn a_wide_list_is_read_by_its_headings() {
    for (header, row) in [
        ("from,to,avg,loss", "A,B,D,0"),
        ("source,destination,timestamp,min,avg,max,mdev", "A,B,2026-05-01T10:00:00,9,D,400,1.5"),
        ("time,dst_ip,src_port,src_ip,rtt_min,rtt_mean,rtt_stddev", "1777777777,B,8333,A,9,D,2"),
        ("avgLoss,FromHost,ToHost,medianRTT,p99", "3,A,B,D,400"),
        (",host1,host2,distance_km,latency_ms,note", "N,A,B,900,D,fine"),
        ("prb_id,dst_addr,sent,rcvd,avg", "A,B,3,3,D"),
        ("von,nach,ping,jitter", "A,B,D,2"),
        ("from,to,value,loss", "A,B,D,0"),
        ("from,to,ms,note", "A,B,D"),
        ("from,to,ms", "A,B,D,fine"),
        ("", "1777777777,A,B,D"),
        ("", "2026-05-01,A,B,D,fine"),
    ] {
        for (names, separator) in [(NAMES, ","), (NUMBERS, ","), (NAMES, ";"), (NUMBERS, "\t")] {
            let text = format!("Pings from here to there\n{}", list(header, row, names).replace(',', separator));
            assert_reads(&text, [""; 3], names, |_, _| true);
        }
    }
    let spaced = list("src,dst,min,avg,max", "A,B,9,D,400", NUMBERS).replace(',', "  ");
    assert!(assert_reads(&spaced, [""; 3], NUMBERS, |_, _| true).remarks()[0].contains("by column \"avg\""));
}

#[test]
fn a_row_of_units_is_no_pair_and_a_number_respelt_is_no_new_host() {
    for units in ["-,-,ms,%", ",,ms,", "----,--,---,----"] {
        assert_reads(&list(&format!("from,to,avg,loss\n{units}"), "A,B,D,0", NUMBERS), [""; 3], NUMBERS, |_, _| true);
    }
    let error = parse("from,to,avg,loss\n1.0,2,5,0\n2.0,3,6,0\n", [""; 3]).unwrap_err();
    assert_eq!(error, Cause::LookAlike { label: "2.0".into(), earlier: "2".into() }.at(3));
}

#[test]
fn flags_choose_columns_by_heading_or_number() {
    for names in [NAMES, NUMBERS] {
        for (header, row, asked) in [
            ("from,to,min,avg", "A,B,D,400", ["", "", "MIN"]),
            ("from,to,min,avg", "A,B,D,400", ["", "", "3"]),
            ("", "A,B,9,D,400", ["", "", "4"]),
            ("run,x,y,p,q", "N,A,B,D,7", ["x", "y", "p"]),
            ("", "N,D,B,7,A", ["5", "3", "2"]),
        ] {
            assert_reads(&list(header, row, names), asked, names, |_, _| true);
        }
    }
}

#[test]
fn a_list_with_no_clear_distance_is_never_read_as_a_table() {
    for names in [NAMES, NUMBERS, ["0", "1", "2", "3", "4", "5"]] {
        for (header, row, asked, words) in [
            ("from,to,min,max", "A,B,D,400", [""; 3], "among \"min\", \"max\" with --column"),
            ("from,to,loss,jitter", "A,B,0,D", [""; 3], "--column"),
            ("w,x,y,z", "A,B,D,0", [""; 3], "among \"y\", \"z\""),
            ("", "A,B,D,0", [""; 3], "among 3, 4"),
            ("", "1777777777,A,B,D,0,0", [""; 3], "among 4, 5, 6"),
            ("from,to,min,max", "A,B,D,400", ["", "", "avg"], "no column \"avg\""),
            ("from,to,min,max", "A,B,D,400", ["", "", "5"], "no column \"5\""),
            ("from,to,min,max", "A,B,D,400", ["1", "1", "3"], "one column cannot be two"),
            ("", "A,0.5,0.5,D", ["", "", "4"], "--from-column"),
        ] {
            let error = parse(&list(header, row, names), asked).unwrap_err().to_string();
            assert!(error.contains(words), "{header} {row}: {error}");
        }
    }
}

/// In `shape`, H stands for the row's host and D for its delays. Any other word is a heading and a cell, as `a=b`.
fn table(shape: &str, names: [&str; 6], rows: &[usize], columns: &[usize]) -> String {
    let line = |row: Option<usize>| {
        let cell = |part: &str| match (part, row) {
            ("H", _) => row.map_or("", |row| names[row]).to_owned(),
            ("D", None) => columns.iter().map(|&column| names[column]).collect::<Vec<_>>().join(","),
            ("D", Some(row)) => columns.iter().map(|&it| delay(row, it).to_string()).collect::<Vec<_>>().join(","),
            _ => part.split('=').nth(row.is_some().into()).unwrap().to_owned(),
        };
        shape.split(' ').map(cell).collect::<Vec<_>>().join(",") + "\n"
    };
    [None].into_iter().chain(rows.iter().copied().map(Some)).map(line).collect()
}

#[test]
fn a_labelled_table_is_read_by_its_labels() {
    let all = [0, 1, 2, 3, 4, 5];
    let edges: [(&[usize], &[usize]); 6] = [
        (&all, &all),
        (&[4, 2, 0, 5, 1, 3], &[5, 0, 3, 1, 2, 4]),
        (&[0, 1, 3, 5], &all),
        (&all, &[5, 1, 2]),
        (&[5, 4, 2, 1, 0], &[0, 1, 3, 4, 5]),
        (&[1, 0], &all),
    ];
    for shape in
        ["H D", "D H", "H D note=ok", "note=ok H D", "H area=north D", "=ok D H", "D H =ok", "id=7 H D Average=80"]
    {
        for (rows, columns) in edges {
            for (names, separator) in [(NAMES, ","), (NUMBERS, ","), (NAMES, "\t")] {
                let text = table(shape, names, rows, columns).replace(',', separator);
                assert_reads(&text, [""; 3], names, |a, b| rows.contains(&a) && columns.contains(&b));
            }
        }
    }
}

#[test]
fn a_labelled_table_may_be_typed_loosely_but_slips_are_told() {
    let (all, turned) = ([0, 1, 2, 3, 4, 5], [3, 4, 5, 0, 1, 2]);
    let text = table("H D note=ok", NAMES, &all, &turned);
    let (header, body) = text.split_once('\n').unwrap();
    for loose in [
        text.replacen(",ok", "", 3),
        text.replacen(",note", "", 1),
        format!("{header}\n---,---:\n{body}")
            .lines()
            .map(|line| format!("| {} |\n", line.replace(',', " | ")))
            .collect(),
        text[1..].replace(',', " "),
        format!("{}\n{body}Total,1,2,3,4,5,6,\n", header.to_uppercase().replace(',', ",to ")),
    ] {
        assert!(assert_reads(&loose, [""; 3], NAMES, |_, _| true).remarks().is_empty(), "{loose}");
    }
    let codes = parse(",lat,lon,SFO,NYC,LON\nSFO,37,-122,0,70,140\nNYC,40,-74,70,0,75\n", [""; 3]).unwrap();
    assert_eq!((codes.hosts(), codes.label(2), codes.get(1, 2)), (3, "LON".into(), Some(75.0)));
    let slip = parse(&text.replacen("Lima", "Lina", 1), [""; 3]).unwrap();
    assert!(slip.remarks()[0].contains("no row") && slip.remarks()[0].contains("Lina"));
    let error = |text: String| parse(&text, [""; 3]).unwrap_err().to_string();
    assert!(error(text.replacen("179", "slow", 1)).starts_with("line 2: \"slow\" in column 2"));
    assert!(error(text.replacen("179", "17,9", 1)).starts_with("line 2: this row has 9 cells"));
    assert!(error(text.replace("\nCali", "\nOslo")).starts_with("line 7: the name \"Oslo\" is used twice"));
}

#[test]
fn without_a_header_names_and_notes_may_stand_on_either_side() {
    let all = [0, 1, 2, 3, 4, 5];
    for shape in ["D H", "H D =ok", "=north H D", "=north D H"] {
        assert_reads(table(shape, NAMES, &all, &all).split_once('\n').unwrap().1, [""; 3], NAMES, |_, _| true);
    }
}

#[test]
fn a_table_of_whole_numbers_against_landmarks_is_no_list() {
    let hops = |host: usize, mark: usize| if host == mark { 0 } else { 1 + (host + mark) % 3 };
    let text: String =
        (0..30).map(|host| [0, 1, 2, 3].map(|mark| hops(host, mark).to_string()).join(",") + "\n").collect();
    let matrix = parse(&text, [""; 3]).unwrap();
    assert_eq!((matrix.hosts(), matrix.get(29, 3)), (30, Some(3.0)));
}
