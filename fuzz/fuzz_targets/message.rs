//! The requests and replies that vendor commands carry.
#![no_main]

use std::fmt::Debug;

use protocol::command::{self, Checkpointed, Committed, Opened, Piece, Refusal, Request, Scanned};
use protocol::query::{Finding, Job, Progress};
use serde::Serialize;
use serde::de::DeserializeOwned;

fn round_trip<T: Serialize + DeserializeOwned + PartialEq + Debug>(input: &[u8]) {
    if let Ok(message) = command::decode::<T>(input) {
        assert_eq!(command::decode(&command::encode(&message)), Ok(message));
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    round_trip::<Request>(input);
    round_trip::<protocol::link::Hello>(input);
    round_trip::<protocol::link::Report>(input);
    round_trip::<Result<Opened, Refusal>>(input);
    round_trip::<Result<Scanned, Refusal>>(input);
    round_trip::<Result<Checkpointed, Refusal>>(input);
    round_trip::<Result<Committed, Refusal>>(input);
    round_trip::<Result<Vec<Piece>, Refusal>>(input);
    round_trip::<Result<Vec<u64>, Refusal>>(input);
    round_trip::<Result<Progress, Refusal>>(input);
    round_trip::<Result<protocol::scrub::Scrubbed, Refusal>>(input);
    if let Ok(job) = Job::decode(input) {
        assert_eq!(Job::decode(&job.encode().unwrap()), Ok(job));
    }
    if let Ok(Some((_, len))) = Finding::decode(input) {
        assert_eq!(Finding::decode(&input[..len - 1]), Ok(None));
    }
});
