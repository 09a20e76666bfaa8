//! What csdfs makes of the machine, or the container, that it runs in.

mod cgroup;
mod container;
mod doctor;

pub fn trials() -> Vec<libtest_mimic::Trial> {
    container::trials().into_iter().chain(doctor::trials()).collect()
}
