use protocol::cluster::PATIENCE;

use super::join::{Attempt, Joiner};
use super::*;

fn at(millis: u64) -> Time {
    Time { now: Duration::from_millis(millis), uptime: Duration::from_millis(millis) }
}

fn member(run: u64) -> Member {
    Member {
        name: format!("n{run}"),
        address: String::new(),
        run: Run(run),
        copy: run,
        capacity: 0,
    }
}

fn pair() -> Record {
    Record::first(1, 1, vec![member(1), member(2)])
}

fn stored(record: Option<Record>) -> Result<Stored, String> {
    Ok(Stored { value: record.as_ref().map(|it| it.epoch.to_string()), record: record.map(Ok) })
}

fn actions(node: &mut Membership) -> Vec<Action> {
    std::iter::from_fn(|| node.next_action()).collect()
}

fn proposal(replaces: Option<&str>, record: Record) -> Action {
    Action::Propose(Proposal { replaces: replaces.map(Into::into), record }.into())
}

/// The first of a [`pair`], which exchanged promises with the second at time 0.
fn serving() -> Membership {
    let mut node = Membership::new(Run(1), "n1".into(), 2, Duration::ZERO);
    node.learn(stored(Some(pair())), false, at(0));
    node.become_whole();
    node.ping(Run(2), 0, true, Duration::ZERO);
    node.pong(Run(2), 0, true, true, at(0));
    node.ready(Run(2));
    node.activate(at(0));
    actions(&mut node);
    node
}

/// That node, in a next epoch that leaves the other out.
fn left_alone() -> Membership {
    let mut node = serving();
    let next = pair().followed_by(vec![member(1)], false);
    assert_eq!(node.learn(stored(Some(next)), false, at(1600)).unwrap().removed, [Run(2)]);
    node
}

#[test]
fn only_a_promise_of_this_epoch_extends_service_and_it_counts_from_the_question() {
    let mut node = serving();
    node.pong(Run(2), 1_000_000_000, false, true, at(1500));
    assert_eq!(node.stage(at(1899).uptime).0, Stage::Serving);
    assert_eq!(node.stage(at(1900).uptime).0, Stage::Fenced);
    node.pong(Run(2), 1_000_000_000, true, true, at(1500));
    assert_eq!(node.stage(at(2899).uptime).0, Stage::Serving);
    assert_eq!(node.stage(at(2900).uptime).0, Stage::Fenced);
}

#[test]
fn a_new_epoch_waits_out_the_promise_to_a_node_that_it_leaves_out() {
    let mut node = left_alone();
    assert!(matches!(
        actions(&mut node)[..],
        [Action::SetStanding(Standing { active: false, .. })]
    ));
    assert!(!node.has_outwaited_removed(at(1999).uptime));
    assert!(node.has_outwaited_removed(at(2000).uptime));
    node.activate(at(2000));
    assert_eq!(node.deadline(false), None);
    assert_eq!(node.deadline(true), Some((at(1600).now + PATIENCE, Errno::ROFS)));
}

#[test]
#[should_panic(expected = "may still serve")]
fn an_epoch_cannot_become_active_before_that() {
    left_alone().activate(at(1700));
}

#[test]
fn a_silent_node_is_voted_out_once_unless_this_one_stood_still() {
    let after_ticks = |times: &[u64]| {
        let mut node = serving();
        for &millis in times {
            node.begin_tick(at(millis).now);
            node.end_tick(at(millis));
        }
        actions(&mut node)
    };
    let alone = pair().followed_by(vec![member(1)], false);
    assert_eq!(after_ticks(&[200, 900, 1600, 1800]), [proposal(Some("1"), alone)]);
    assert_eq!(after_ticks(&[200, 1600, 1800]), [Action::ReadRecord]);
}

#[test]
fn a_lost_record_is_written_back_only_while_no_later_epoch_can_be_active() {
    let mut node = serving();
    node.learn(stored(None), false, at(1899));
    assert_eq!(actions(&mut node), [proposal(None, pair())]);
    node.learn(stored(None), true, at(1900));
    assert_eq!(actions(&mut node), []);
}

#[test]
fn a_node_that_is_left_out_stops_serving_before_it_says_so() {
    let mut node = serving();
    node.learn(stored(Some(pair().followed_by(vec![member(2)], false))), false, at(100));
    assert_eq!(actions(&mut node), [Action::SetStanding(Standing::default()), Action::Disconnect]);
    assert_eq!((node.end(), node.epoch()), (Some(&End::Expelled), 0));
}

#[test]
fn only_a_copy_of_the_last_chain_revives_it_and_only_after_its_promises() {
    let revives = |copy, millis| {
        let label = format::cluster::Membership { cluster: 1, copy, ..Default::default() };
        let mut joiner = Joiner::new(1, format::Ino(2), Member { copy, ..member(9) }, at(0).now);
        let now = at(millis).now;
        matches!(joiner.attempt(&pair(), &label, |_| false, now, now), Ok(Attempt::Revive(_)))
    };
    assert_eq!([revives(2, 2500), revives(2, 2501), revives(3, 2501)], [false, true, false]);
}
