//! The command line.

use std::path::PathBuf;

use clap::{Parser, Subcommand};

use super::{bench, certs, doctor, edit, grow, list, mkfs, query, run, scrub, top};
use crate::host;

/// A user-space file system for computational storage.
///
/// Paths inside csdfs start at its root, /. Sizes are written like 4096, 512M, 1 GiB or 1.5GB.
#[derive(Parser)]
#[command(name = "csdfs", version)]
pub struct Args {
    /// The runtime's socket [default: $CSDFS_SOCKET, or else one for this user]
    #[arg(long, global = true, value_name = "PATH", display_order = 100)]
    pub socket: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Format a file or a block device
    Mkfs(mkfs::Args),
    /// Make a file system larger, while it is not being served
    Grow(grow::Args),
    /// Run the runtime in the foreground
    Serve(Box<host::ServeOptions>),
    /// Run only the drive, exported over NVMe-oF
    Drive(host::DriveOptions),
    /// Show what the runtime serves, and its counters
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Watch latency, the rings, background work and clients
    Top(top::Args),
    /// Stop the runtime, and wait until it has released its device
    Stop,
    /// Move everything in the rings to its final place
    Checkpoint,
    /// Win back the space of overwritten and deleted data
    Gc,
    /// Verify every checksum on the device that is being served
    Scrub(scrub::Args),
    /// Check a device that is not being served; writes nothing
    Fsck {
        /// A file or a block device
        device: PathBuf,
    },
    /// Check that this machine is set up for csdfs, and say how to mend what is not
    Doctor(doctor::Args),
    /// Make the TLS certificates of a cluster's nodes, and of its etcd
    Certs(certs::Args),
    /// Copy a file or a tree into csdfs, durably
    Put {
        /// What to copy
        local: PathBuf,
        /// The copy, in csdfs
        path: PathBuf,
    },
    /// Copy a file or a tree out of csdfs, durably
    Get {
        /// What to copy, in csdfs
        path: PathBuf,
        /// The copy
        local: PathBuf,
    },
    /// List directories
    Ls(list::Args),
    /// Write files to standard output
    Cat {
        /// Files in csdfs
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Show the attributes of files
    Stat {
        /// Files, directories or symbolic links in csdfs
        #[arg(required = true, value_name = "PATH")]
        paths: Vec<PathBuf>,
    },
    /// Make directories
    Mkdir(edit::Mkdir),
    /// Rename a file, or move files into a directory
    Mv(edit::Mv),
    /// Remove files
    Rm(edit::Rm),
    /// Search files for lines, in the drive
    Grep(query::Grep),
    /// Add up the unsigned integers in files, in the drive
    Sum(query::Sum),
    /// Find the f32 vectors in files that are nearest to one, in the drive
    Knn(query::Knn),
    /// Run a program whose files under the mount take the fast path
    Run(run::Args),
    /// Measure csdfs beside other file systems
    Bench(bench::Args),
    /// Print a script that completes these commands in a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write a man page for each of these commands
    Manual {
        /// Where to put them, such as ~/.local/share/man/man1
        dir: PathBuf,
    },
}
