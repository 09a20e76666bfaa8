//! The same histories, with each process on another node of a cluster.

use testkit::Need;
use testkit::etcd::Etcd;

use crate::setup::Connected;
use crate::{names, sharing};

testkit::tests![histories_are_linearizable, histories_of_names_are_linearizable; all need [Need::Etcd]];

fn histories_are_linearizable() {
    sharing::check_histories(Connected::nodes(&Etcd::on_loopback()), 2);
}

fn histories_of_names_are_linearizable() {
    names::check_histories(Connected::nodes(&Etcd::on_loopback()), 2);
}
