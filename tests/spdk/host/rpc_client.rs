//! The runtime as SPDK's own RPC client sees it.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use testkit::{Process, Test};

use super::{MALLOC, sandbox};

const PACKAGE: &str = "spdk==26.1";

pub fn tests() -> Vec<Test> {
    let name = "rpc_client::the_drive_is_listed_and_io_is_counted_on_its_base";
    vec![Test::skippable(name, || {
        let client = install().map_err(|cause| format!("cannot install {PACKAGE}: {cause}"))?;
        the_drive_is_listed_and_io_is_counted_on_its_base(&client);
        Ok(())
    })]
}

/// Installs the client in a virtual environment under the build directory, once.
fn install() -> Result<PathBuf, String> {
    let venv = Path::new(env!("CARGO_TARGET_TMPDIR")).join("spdk-rpc");
    let client = venv.join("bin/spdk-rpc");
    let run = |command: &mut Command| {
        let output = command.output().map_err(|error| format!("{command:?}: {error}"))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        let complaint = format!("{command:?}: {}", complaint.lines().last().unwrap_or("it failed"));
        output.status.success().then_some(()).ok_or(complaint)
    };
    if run(Command::new(&client).arg("--help")).is_err() {
        run(Command::new("python3").args(["-m", "venv", "--clear"]).arg(&venv))?;
        run(Command::new(venv.join("bin/pip")).args(["install", "--quiet", PACKAGE]))?;
    }
    Ok(client)
}

fn the_drive_is_listed_and_io_is_counted_on_its_base(client: &Path) {
    let sandbox = sandbox();
    let runtime = sandbox.serve(MALLOC);
    let ask = |args: &str| -> Value {
        let mut command = Command::new(client);
        command.arg("-s").arg(sandbox.path("socket.rpc")).args(args.split(' '));
        serde_json::from_str(&Process::spawn(&mut command).finish().success()).unwrap()
    };

    let bdevs = ask("bdev_get_bdevs");
    let [base, drive] = &bdevs.as_array().unwrap()[..] else { panic!("{bdevs}") };
    assert_eq!([&base["name"], &drive["name"]], ["Malloc0", "csd_Malloc0"]);
    assert_eq!(base["claimed"], true);
    assert_eq!(drive["driver_specific"]["csd"]["base_bdev_name"], "Malloc0");
    assert_eq!(drive["supported_io_types"]["nvme_io"], true);

    let written = || {
        ["Malloc0", "csd_Malloc0"].map(|name| {
            ask(&format!("bdev_get_iostat -b {name}"))["bdevs"][0]["bytes_written"]
                .as_u64()
                .unwrap()
        })
    };
    let before = written();
    sandbox.ok("put data /data");
    sandbox.ok("checkpoint");
    let after = written();
    let [to_base, to_drive] = [0, 1].map(|bdev| after[bdev] - before[bdev]);
    assert!(to_drive >= sandbox.read("data").len() as u64, "{to_drive}");
    // The checkpoint's writes start inside the drive.
    assert!(to_base > to_drive, "{to_base} and {to_drive}");
    sandbox.stop(runtime);
}
