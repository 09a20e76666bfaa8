//! A controller fails under a writer, who gets an error and loses nothing.

use std::thread;

use serde_json::{Value, json};
use testkit::ledger::Ledger;
use testkit::{Sandbox, rpc, wait_until};

use crate::guest::{say, shell};
use crate::setup::{FUNCTIONS, Setup, on_function, start};

/// Each fault gets a function of its own, since two of them are for good.
pub fn each() {
    shell("setup-sriov --functions 3 01:00.0").finish().success();
    let mut ledger = Ledger::at(0, 0);
    survive(&mut ledger, FUNCTIONS[0], "a controller reset", |sandbox, has_failed| {
        let reset = json!({"method": "bdev_nvme_reset_controller", "params": {"name": "Nvme0"}});
        // One that comes between two commands goes unnoticed.
        wait_until("a reset breaks a command", || {
            _ = rpc::send(&sandbox.path("socket.rpc"), reset.clone());
            has_failed()
        });
    });
    survive(&mut ledger, FUNCTIONS[2], "hot removal", |_, _| {
        shell(&format!("echo {} >/sys/bus/pci/drivers/vfio-pci/unbind", FUNCTIONS[2]))
            .finish()
            .success();
    });
    survive(&mut ledger, FUNCTIONS[1], "a controller that stops answering", |_, _| {
        shell("nvme virt-mgmt /dev/nvme0 --cntlid=2 --act=7").finish().success();
    });
}

fn survive(
    ledger: &mut Ledger,
    function: &str,
    name: &str,
    fault: impl FnOnce(&Sandbox, &dyn Fn() -> bool),
) {
    let (sandbox, setup) = (Sandbox::new(), Setup::Function);
    let mut config: Value = serde_json::from_str(&on_function(function)).unwrap();
    let impatient =
        json!({"method": "bdev_nvme_set_options", "params": {"timeout_us": 10_000_000}});
    config["subsystems"][0]["config"].as_array_mut().unwrap().push(impatient);
    sandbox.write("pci.json", config.to_string());
    let args =
        format!("serve --device spdk:Nvme0n{} --spdk-config pci.json --mkfs", setup.namespace());
    let runtime = start(&sandbox, &args);
    let client = sandbox.client();
    let file = ledger.open(&client).unwrap();
    (0..10).for_each(|_| ledger.advance(&client, &file, true).unwrap());

    let error = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            std::iter::repeat(()).find_map(|()| ledger.advance(&client, &file, true).err())
        });
        fault(&sandbox, &|| writer.is_finished());
        writer.join().unwrap().unwrap()
    });
    assert_eq!(error.raw_os_error(), Some(libc::EIO), "{error}: {}", runtime.stderr());
    sandbox.fails("stop", &["cannot stop the runtime cleanly"]);
    let finished = runtime.finish();
    assert_eq!(finished.status.code(), Some(1), "{}", finished.stderr);

    let runtime = start(&sandbox, &format!("serve --device {}", setup.disk()));
    ledger.verify(&sandbox.client()).unwrap();
    sandbox.stop(runtime);
    assert!(sandbox.ok(&format!("fsck {}", setup.disk())).contains("is clean"));
    say(format!("{name} gave EIO, and lost none of {} steps", ledger.done()));
}
