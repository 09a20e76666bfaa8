//! The same histories, with each process on another node of a cluster.

use crate::harness::etcd::Etcd;
use crate::runtime::Runtime;
use crate::{names, sharing, trials};

trials![histories_are_linearizable, histories_of_names_are_linearizable];

fn histories_are_linearizable() {
    sharing::check_histories(Runtime::nodes(&Etcd::on_loopback()), 2);
}

fn histories_of_names_are_linearizable() {
    names::check_histories(Runtime::nodes(&Etcd::on_loopback()), 2);
}
