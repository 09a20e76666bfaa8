//! Whatever a client or a runtime can put in the socket and in shared memory.
#![no_main]

use protocol::queue::{Call, Command, Control, DEPTH, Grant, LOG, MAX_CALL, Message, Opened, Responder, Submitter, WINDOW_BYTES, decode_body, encode_body};
use format::{DirEntry, Stat};
use zerocopy::FromBytes;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(message) = Message::decode(input) {
        assert_eq!(message.encode(), input);
    }
    if let Ok(call) = decode_body::<Call>(&input[..input.len().min(MAX_CALL)]) {
        let mut window = [0; MAX_CALL];
        let len = encode_body(&call, &mut window).unwrap();
        assert!(decode_body::<Call>(&window[..len]).is_ok_and(|again| again == call));
    }
    let _ = (decode_body::<Stat>(input), decode_body::<Vec<DirEntry>>(input));
    let _ = (decode_body::<Opened>(input), decode_body::<Grant>(input));

    // The input at the start of the doorbell, and of both rings of the first queue.
    let mut bytes = vec![0; size_of::<Control>()];
    let commands = std::mem::offset_of!(Control, queues) + 256;
    for start in [0, commands, commands + 64 * DEPTH] {
        bytes[start..].iter_mut().zip(input).for_each(|(byte, new)| *byte = *new);
    }
    let control = Control::read_from_bytes(&bytes).ok().unwrap();
    assert!(control.doorbell.answer().into_iter().flatten().all(|queue| queue <= LOG));
    let (mut responder, mut submitter) = (Responder::default(), Submitter::new(0));
    while let Ok(Some((command, _))) = responder.take(&control.queues[0]) {
        if let Command::Read { into: span, .. }
        | Command::ReadApplied { into: span, .. }
        | Command::TryWrite { data: span, .. }
        | Command::Write { data: span, .. }
        | Command::Call { body: span } = command
        {
            assert!(span.range().end <= WINDOW_BYTES);
        }
    }
    while let Ok(Some(_)) = submitter.reap(&control.queues[0]) {}
});
