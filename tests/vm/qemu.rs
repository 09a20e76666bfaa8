//! The emulated machine, from outside.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;
use std::{fs, thread};

use tempfile::TempDir;

use crate::guest::{PASSED, TASK};
use crate::setup::{SETUPS, SPARE_NAMESPACE};

/// Only a guest that hangs is silent for so long.
const HANG_LIMIT: Duration = Duration::from_secs(600);

/// What outlasts a boot: the drive's namespaces, and the memory.
pub struct Machine {
    files: PathBuf,
    state: TempDir,
}

/// Killed when it is dropped.
pub struct Guest {
    qemu: Child,
    bytes: Receiver<u8>,
    line: Vec<u8>,
    console: PathBuf,
    /// The steps of each set-up's writer.
    pub acknowledged: [u64; SETUPS],
    passed: bool,
}

impl Machine {
    /// `files` holds the kernel and the initramfs.
    pub fn new(files: &Path) -> Machine {
        let state = TempDir::with_prefix("csdfs-vm-").unwrap();
        for namespace in 1..=SPARE_NAMESPACE {
            // QEMU keeps a qcow2 image's block map in memory until a flush. So killing it loses
            // every unflushed write to a new place, as a power cut loses a drive's cache.
            let mut create = Command::new("qemu-img");
            create.args(["create", "-q", "-f", "qcow2", "-o", "cluster_size=4096"]);
            create.args([&format!("{namespace}.qcow2"), "128M"]).current_dir(&state);
            assert!(create.status().unwrap().success());
        }
        Machine { files: files.into(), state }
    }

    pub fn boot(&self, task: &str) -> Guest {
        let mut options = String::from(
            "-nodefaults -display none -no-reboot -nic none -accel tcg -cpu max -smp 1 -m 3G \
             -machine q35,kernel-irqchip=split,memory-backend=memory \
             -object memory-backend-file,id=memory,size=3G,mem-path=memory,share=on \
             -device intel-iommu,intremap=on,caching-mode=on,aw-bits=48 \
             -device pcie-root-port,id=bridge,slot=1 -device nvme-subsys,id=subsystem \
             -device nvme,id=nvme0,serial=csdfs,bus=bridge,subsys=subsystem,max_ioqpairs=14,\
             msix_qsize=10,sriov_max_vfs=3,sriov_vq_flexible=12,sriov_vi_flexible=6 \
             -serial file:console -debugcon stdio -trace pci_nvme_flush_ns -D trace",
        );
        for id in 1..=SPARE_NAMESPACE {
            let sector = if id % 2 == 0 { 4096 } else { 512 };
            options += &format!(
                " -drive if=none,id=d{id},file={id}.qcow2,format=qcow2,discard=unmap \
                 -device nvme-ns,bus=nvme0,drive=d{id},nsid={id},shared=on,\
                 logical_block_size={sector},physical_block_size={sector}"
            );
        }
        let kernel = format!(
            "console=ttyS0 quiet panic=-1 nokaslr mitigations=off intel_iommu=on memmap=256M!4G \
             hugepages=448 {TASK}={task}"
        );
        // If this process is killed, so is QEMU.
        let mut qemu = Command::new("setpriv");
        qemu.args(["--pdeathsig", "KILL", "qemu-system-x86_64"]).args(options.split_whitespace());
        qemu.arg("-kernel").arg(self.files.join("vmlinuz")).args(["-append", &kernel]);
        qemu.arg("-initrd").arg(self.files.join("initramfs")).current_dir(&self.state);
        let mut qemu = qemu.stdin(Stdio::null()).stdout(Stdio::piped()).spawn().unwrap();

        let (output, (sender, bytes)) = (qemu.stdout.take().unwrap(), mpsc::channel());
        let output = std::io::BufReader::new(output).bytes();
        thread::spawn(move || output.map_while(Result::ok).try_for_each(|byte| sender.send(byte)));
        let console = self.state.path().join("console");
        Guest { qemu, bytes, line: Vec::new(), console, acknowledged: [0; SETUPS], passed: false }
    }

    /// The flush commands that the drive's controllers ran on a namespace during the last boot.
    pub fn flushes(&self, namespace: usize) -> u64 {
        let trace = fs::read_to_string(self.state.path().join("trace")).unwrap();
        let event = format!("pci_nvme_flush_ns nsid {namespace:#x}");
        trace.lines().filter(|line| line.ends_with(&event)).count() as u64
    }
}

impl Guest {
    /// Takes the guest's next byte: a set-up's number for one of its steps, or else text. Says
    /// whether there was one.
    pub fn listen(&mut self) -> bool {
        match self.bytes.recv_timeout(HANG_LIMIT) {
            Ok(setup) if usize::from(setup) < SETUPS => self.acknowledged[usize::from(setup)] += 1,
            Ok(b'\n') => {
                let line = std::mem::take(&mut self.line);
                println!("guest: {}", String::from_utf8_lossy(&line));
                self.passed |= line == PASSED.as_bytes();
            }
            Ok(byte) => self.line.push(byte),
            Err(RecvTimeoutError::Disconnected) => return false,
            Err(RecvTimeoutError::Timeout) => panic!("the guest hangs"),
        }
        true
    }

    /// Waits for the guest to end, which it must do well.
    pub fn pass(mut self) {
        while self.listen() {}
        assert!(self.passed, "the guest failed");
    }

    /// Cuts the power, and gives what had been acknowledged by then.
    pub fn kill(mut self) -> [u64; SETUPS] {
        assert!(self.qemu.try_wait().unwrap().is_none(), "the guest ended by itself");
        self.qemu.kill().unwrap();
        while self.listen() {}
        self.acknowledged
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
        if thread::panicking() {
            eprintln!("{}", String::from_utf8_lossy(&fs::read(&self.console).unwrap_or_default()));
        }
    }
}
