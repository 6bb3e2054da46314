//! Every way of saving a matrix gives the clean file's distances, or an error that names the line.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::*;

const NAMES: [&str; 5] = ["Oslo", "New York", "10.0.0.1", "Köln", "192.168.100.200"];
const CLEAN: [[f32; 5]; 5] = [
    [0.0, 95.5, 1.234, 20.0, 1250.25],
    [95.5, 0.0, 90.0, -1.0, 7.0],
    [1.234, 90.0, 0.0, 21.5, 300.0],
    [20.0, -1.0, 21.5, 0.0, 0.164],
    [1250.25, 7.0, 300.0, 0.164, 0.0],
];

fn parse(text: &str) -> Result<Matrix, MatrixError> {
    Matrix::parse(text.as_bytes(), ReadOptions::default())
}

fn distances(matrix: &Matrix) -> Vec<Vec<f32>> {
    let cell = |a, b| matrix.get(a, b).unwrap_or(if a == b { 0.0 } else { -1.0 });
    (0..matrix.hosts()).map(|a| (0..matrix.hosts()).map(|b| cell(a, b)).collect()).collect()
}

#[track_caller]
fn assert_clean(text: &str) -> Matrix {
    let matrix = parse(text).unwrap_or_else(|error| panic!("{error} in\n{text}"));
    assert_eq!(distances(&matrix), CLEAN, "in\n{text}");
    matrix
}

fn cause(text: &str) -> (usize, Cause) {
    match parse(text) {
        Err(MatrixError::Line { line, cause }) => (line, cause),
        other => panic!("{other:?} for\n{text}"),
    }
}

/// Joins cells as a careful program does, quoting those that hold the separator.
fn save(rows: &[Vec<String>], separator: &str) -> String {
    let mark = separator.chars().next().unwrap();
    let needs_quotes = |cell: &str| cell.contains(mark) || cell.is_empty() && mark == ' ';
    let cell = |cell: &String| if needs_quotes(cell) { format!("\"{cell}\"") } else { cell.clone() };
    rows.iter().map(|row| row.iter().map(cell).collect::<Vec<_>>().join(separator) + "\n").collect()
}

fn table(gap: &str, decimal: &str, names: &[&str], corner: Option<&str>, labels: Labels) -> Vec<Vec<String>> {
    let cell = |value: &f32| if *value < 0.0 { gap.into() } else { value.to_string().replace('.', decimal) };
    let header = corner.filter(|_| labels.rows).into_iter().chain(names.iter().copied()).map(String::from).collect();
    let row = |(row, name): (&[f32; 5], &&str)| {
        labels.rows.then(|| name.to_string()).into_iter().chain(row.iter().map(cell)).collect()
    };
    labels.columns.then_some(header).into_iter().chain(CLEAN.iter().zip(names).map(row)).collect()
}

#[test]
fn every_separator_decimal_mark_gap_label_and_title_reads_alike() {
    for separator in [",", ", ", ";", "\t", " ", "   ", "|"] {
        for (decimal, gap) in [(".", ""), (".", "-1"), (".", "NaN"), (",", "0"), (",", "-1"), (",", "n/a")] {
            for (rows, columns) in [(false, false), (true, false), (false, true), (true, true)] {
                for (names, corner) in [
                    (NAMES, Some("")),
                    (NAMES, Some("host")),
                    (NAMES, None),
                    (["0", "1", "2", "3", "4"], Some("")),
                    (["1", "2", "3", "4", "5"], Some("id")),
                ] {
                    let text = save(&table(gap, decimal, &names, corner, Labels { rows, columns }), separator);
                    assert_eq!(assert_clean(&text).label(1), if rows || columns { names[1] } else { "1" });
                    assert_clean(&format!("Round trips, May 2026\n\n{}\n\n", text.replace('\n', "\r\n\r\n")));
                }
            }
        }
    }
}

#[test]
fn spreadsheet_padding_notes_units_and_thousands_are_understood() {
    let text = save(&table("", ".", &NAMES, Some(""), Labels { rows: true, columns: true }), ",");
    assert_clean(&format!("sep=,\nLatency,,,,,\n,,,,,\n{text},,,,,\nMeasured in May\n"));
    assert_clean(&text.lines().map(|line| format!(",,{line},,\n")).collect::<String>());
    assert_clean(&format!("# made by ping\n{}", text.replace("95.5", "95.5 ms").replace("1250.25", "\"1,250.25\"")));
    assert_clean(
        &text
            .replace(',', ";")
            .replace(".25", ",25")
            .replace(".5", ",5")
            .replace(".234", ",234")
            .replace("0.164", "0,164")
            .replace("1250", "1.250"),
    );
}

#[test]
fn triples_read_like_the_table() {
    for separator in [",", ";", "\t", " "] {
        for (names, header, decimal) in
            [(NAMES, true, "."), (NAMES, false, ","), (["1", "2", "3", "4", "10"], false, ".")]
        {
            for one_way in [false, true] {
                let pairs = (0..5).flat_map(|a| (0..5).map(move |b| (a, b))).filter(|(a, b)| !one_way || a < b);
                let row = |(a, b): (usize, usize)| {
                    vec![names[a].into(), names[b].into(), CLEAN[a][b].to_string().replace('.', decimal)]
                };
                let header = header.then(|| ["from", "to", "ms"].map(String::from).to_vec());
                let rows: Vec<_> = header.into_iter().chain(pairs.map(row)).collect();
                assert_eq!(assert_clean(&save(&rows, separator)).label(4), names[4]);
            }
        }
    }
    assert_eq!(
        parse("rtt,from,to\n7,0,1\n9,1,0\n3,1,2\n5,1,2\n").map(|m| (m.get(0, 1), m.get(2, 1))),
        Ok((Some(8.0), Some(4.0)))
    );
    assert_eq!(parse("0,1,2\n1,0,3\n2,3,0\n").unwrap().get(1, 2), Some(3.0));
    assert_eq!(parse("0,1,5\n0,2,6\n1,2,7\n").unwrap().get(1, 2), Some(7.0));
    assert_eq!(parse("a,b,\na,c,\nb,c,4\nb,d,\nc,d,\n").unwrap().get(1, 2), Some(4.0));
}

#[test]
fn a_spoilt_first_cell_is_not_taken_for_a_header() {
    for rest in [",7.5,8,9,3\n7.5,0,5,6,2\n8,5,0,4,2\n9,6,4,0,2\n3,2,2,2,0\n", ",7,8,8\n7,0,5,6\n8,5,0,4\n8,6,4,0\n"] {
        for gap in ["", "NaN"] {
            assert_eq!(
                distances(&parse(&format!("{gap}{rest}")).unwrap()),
                distances(&parse(&format!("0{rest}")).unwrap())
            );
        }
        assert_eq!(cause(&format!("oops{rest}")), (1, Cause::NotANumber { column: 1, text: "oops".into() }));
    }
    assert_eq!(parse(",17,40,23\n17,0,5,6\n40,5,0,4\n23,6,4,0\n").unwrap().label(1), "40");
    for (header, line) in [("", 1), ("from,to,ms\n", 2), ("x,y,z\n", 2)] {
        let spoilt = format!("{header}a,b,about 7\na,c,8\nb,c,9\nb,d,9\nc,d,9\n");
        assert_eq!(cause(&spoilt), (line, Cause::NotANumber { column: 3, text: "about 7".into() }));
    }
}

#[test]
fn totals_and_further_columns_are_left_out() {
    let text = save(&table("", ".", &NAMES, Some(""), Labels { rows: true, columns: true }), ",");
    assert_clean(&format!("{text}Total,1,2,3,4,5\nAverage:,1,2,3,4,5\n"));
    let list = parse("day;To;RTT (ms);From;note\nMon;b;7,5;a;ok\nMon;c;8;a;\nTue;c;9;b;slow\nTotal;;24,5;;\n").unwrap();
    assert_eq!((list.label(0), distances(&list)[1].clone()), ("a".into(), vec![7.5, 0.0, 9.0]));
}

#[test]
fn directions_are_averaged_and_columns_are_matched_by_name() {
    let matrix = parse(",c,a,b\na,-1,0,10\nb,5,20,0\nc,0,8,\n").unwrap();
    assert_eq!(distances(&matrix), [[0.0, 15.0, 8.0], [15.0, 0.0, 5.0], [8.0, 5.0, 0.0]]);
}

#[test]
fn landmarks_and_hostile_labels_survive_the_round_trip_as_text() {
    let labels = ["=1+1", "a,\"b\"", "# c", "d;e", "f\ng", "h", "i"].map(String::from).to_vec();
    let matrix = Matrix::from_fn(7, [1, 2, 4, 6], |a, b| Some((a + b) as f32)).unwrap().with_labels(labels);
    let again = parse(&matrix.csv().to_string()).unwrap();
    assert_eq!((distances(&again), again.landmarks()), (distances(&matrix), &[1, 2, 4, 6][..]));
    assert_eq!([0, 1, 2, 4].map(|host| again.label(host)), ["'=1+1", "a,\"b\"", "# c", "f g"]);
    assert_eq!((again.get(0, 3), again.get(1, 3)), (None, Some(4.0)));
}

#[test]
fn doubtful_and_broken_files_name_the_line_and_the_cause() {
    let doubtful = "0;1,234;5;6\n1,234;0;5;6\n5;5;0;6\n6;6;6;0\n";
    assert_eq!(cause(doubtful), (1, Cause::AmbiguousMark { column: 2, text: "1,234".into() }));
    for (decimal, value) in [(DecimalMark::Comma, 1.234), (DecimalMark::Point, 1234.0)] {
        let options = ReadOptions { decimal: Some(decimal), labels: None };
        assert_eq!(Matrix::parse(doubtful.as_bytes(), options).unwrap().get(0, 1), Some(value));
    }
    let chain = "0,1,2,3,4\n1,0,1,2,3\n2,1,0,1,2\n3,2,1,0,1\n4,3,2,1,0\n";
    assert_eq!(cause(chain), (1, Cause::AmbiguousLabels));
    let no_labels = ReadOptions { labels: Some(Labels { rows: false, columns: false }), decimal: None };
    assert_eq!(Matrix::parse(chain.as_bytes(), no_labels).unwrap().hosts(), 5);

    let good = "0,7,8,9\n7,0,5,6\n8,5,0,4\n9,6,4,0\n";
    assert_eq!(cause(&good.replacen('8', "x", 1)), (1, Cause::NotANumber { column: 3, text: "x".into() }));
    assert_eq!(cause(&good.replace("9,6", "y,6")), (4, Cause::NotANumber { column: 1, text: "y".into() }));
    assert_eq!(cause(&good.replace("0,4", "0,-4")), (3, Cause::Negative { column: 4, text: "-4".into() }));
    assert_eq!(cause(&good.replace("0,5,6", "0,5,5,6")), (2, Cause::Width { found: 5, expected: 4 }));
    assert_eq!(cause(&good.replace("0,7,8,9", "0,7,8")), (1, Cause::Width { found: 3, expected: 4 }));
    assert_eq!(cause(&good.replace("9,6,4,0\n", "")), (3, Cause::Shape { rows: 3, columns: 4 }));
    assert_eq!(cause(&good.replace("7,0", "\"7,0")), (2, Cause::OpenQuote));
    assert_eq!(cause("7,0,5,6\n8,5,0,4\n9,6,4,0\n0,7,8,9\n"), (1, Cause::Diagonal));
    assert_eq!(cause(",a,b,a\na,0,1,0\nb,1,0,2\nc,2,2,3\n"), (1, Cause::RepeatedLabel { label: "a".into() }));
    for label in ["Zoé", "zoé.", "zoe\u{301}", "ｚoé"] {
        let look_alike = Cause::LookAlike { label: label.into(), earlier: "zoé".into() };
        assert_eq!(cause(&format!("from,to,ms\nzoé,b,1\nb,c,2\n{label},c,3\n")), (4, look_alike));
    }
    for empty in ["", "\n\n", "just words\n", "0,0\n0,0\n"] {
        assert_eq!(parse(empty).unwrap_err(), MatrixError::Empty);
    }
}

#[test]
fn sizes_past_the_limits_are_refused() {
    for separator in [",", " ", "\t", ";"] {
        for width in [MAX_COLUMNS + 2, 4 * MAX_COLUMNS] {
            assert_eq!(parse(&vec!["7"; width].join(separator)).unwrap_err(), MatrixError::TooLarge);
        }
    }
    let many: String = (0..=MAX_HOSTS).map(|host| format!("a,{host},1\n")).collect();
    assert_eq!(parse(&many).unwrap_err(), MatrixError::TooLarge);
}

#[test]
fn a_long_list_against_landmarks_keeps_only_their_columns() {
    let list: String =
        (0..4).flat_map(|mark| (4..6_000).map(move |host| format!("{mark} {host} {}\n", host + mark))).collect();
    let matrix = parse(&list).unwrap();
    assert_eq!((matrix.hosts(), matrix.landmarks(), matrix.get(5_999, 2)), (6_000, &[0, 1, 2, 3][..], Some(6_001.0)));
}

#[test]
fn hops_follow_links_in_both_directions_and_through_other_nodes() {
    let mut ring: Vec<Vec<u32>> = (0..200).map(|node| vec![(node + 1) % 200]).collect();
    ring.push(Vec::new());
    let hosts: Vec<usize> = (0..=200).step_by(2).collect();
    let matrix = Matrix::from_links(&ring, &hosts).unwrap();
    for (a, b) in (0..100_usize).flat_map(|a| (0..a).map(move |b| (a, b))) {
        assert_eq!(matrix.get(a, b), Some((2 * (a - b).min(100 - (a - b))) as f32));
    }
    assert_eq!(matrix.get(0, 100), None);
}

#[test]
fn no_jumble_of_cells_panics() {
    let pieces =
        [",", ",", ";", "\t", " ", "\n", "\n", "\"", "0", "1", "2", "3", "1.5", "1,234", "-1", "a", "é", "#", "\u{a0}"];
    let mut random = Xoshiro256PlusPlus::seed_from_u64(5);
    let mut read = 0;
    for _ in 0..30_000 {
        let text: String =
            (0..random.random_range(0..30)).map(|_| pieces[random.random_range(0..pieces.len())]).collect();
        let labels = random.random_bool(0.3).then(|| Labels { rows: random.random(), columns: random.random() });
        read += usize::from(Matrix::parse(text.as_bytes(), ReadOptions { labels, decimal: None }).is_ok());
    }
    assert!(read > 0);
}
