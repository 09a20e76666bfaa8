//! How the command talks to its user: the values of flags, the configuration file, standard output,
//! the log, and the line that explains a failure.
//!
//! Nothing here knows a particular command, and this folder imports no other. A name that came from
//! a user or from a file system passes through [`output::printable`] before it reaches a terminal.
//! A failure is reported once, as one line that gives its cause and a remedy.

pub mod config;
pub mod failure;
pub mod logging;
pub mod output;
pub mod text;
pub mod units;
