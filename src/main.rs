//! The `csdfs` command.

fn main() {}
