//! Prints `csdfs.h`.

use std::io::{self, Write};

fn main() -> io::Result<()> {
    io::stdout().write_all(csdfs::header().as_bytes())
}
