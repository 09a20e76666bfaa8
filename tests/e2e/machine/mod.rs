//! What csdfs makes of the machine, or the container, that it runs in.
//!
//! `container` runs the command in real cgroups, which needs root. `doctor` runs anywhere, on a
//! mock of the kernel's files, and changes nothing outside its sandbox.

mod container;
mod doctor;

pub fn tests() -> Vec<testkit::Test> {
    container::tests().into_iter().chain(doctor::tests()).collect()
}
