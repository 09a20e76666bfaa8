//! The drive's requests, decoded from arbitrary bytes.

use csdfs_protocol::command::{self, Request};
use proptest::collection::vec;
use proptest::prelude::*;

proptest! {
    #[test]
    fn any_bytes_are_refused_or_make_a_request_that_comes_back(bytes in vec(prop_oneof![0..8u8, any::<u8>()], 0..60)) {
        if let Ok(request) = command::decode::<Request>(&bytes) {
            prop_assert_eq!(command::decode(&command::encode(&request)), Ok(request));
        }
    }
}
