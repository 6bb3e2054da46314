//! The flags that choose the columns of a list of pairs, for every command that reads a matrix.

use clap::{Arg, Args};
use grouping::matrix::{ListColumns, Matrix, MatrixError, ReadOptions};

#[derive(Args, Clone, Debug)]
pub(crate) struct ListColumnArgs {
    /// In a list of pairs, the column of the distance: a heading, or a number from 1 [default: detected]
    #[arg(long, value_name = "COLUMN", conflicts_with = "labels")]
    column: Option<String>,

    /// The column of each pair's first host [default: detected]
    #[arg(long, value_name = "COLUMN", conflicts_with = "labels")]
    from_column: Option<String>,

    /// The column of its second host [default: detected]
    #[arg(long, value_name = "COLUMN", conflicts_with = "labels")]
    to_column: Option<String>,
}

impl ListColumnArgs {
    /// Lets a command place these flags in its help.
    pub(crate) fn owns(arg: &Arg) -> bool {
        ["column", "from_column", "to_column"].contains(&arg.get_id().as_str())
    }

    /// Reads a matrix, and tells the user what was chosen for them.
    pub(crate) fn parse_matrix(&self, bytes: &[u8], options: ReadOptions) -> Result<Matrix, MatrixError> {
        let mut columns = ListColumns::default();
        columns.distance = self.column.clone();
        columns.from = self.from_column.clone();
        columns.to = self.to_column.clone();
        let matrix = Matrix::parse_columns(bytes, options, &columns)?;
        matrix.remarks().iter().for_each(|remark| eprintln!("{remark}"));
        Ok(matrix)
    }
}
