//! Requests, replies and inline quoting. The first byte sets the size of reads and the limits.
#![no_main]

use slotwise_node::resp::{
    Frame, Limits, Protocol, ProtocolError, Reply, RequestParser, encode_command, quote,
    split_words,
};

libfuzzer_sys::fuzz_target!(init: slotwise_fuzz::write_seeds(seeds()), |data: &[u8]| {
    let Some((&options, input)) = data.split_first() else { return };
    let limits = Limits { max_bulk_len: 1 << 20, authenticated: options & 0x80 == 0 };
    check_requests(input, usize::from(options & 0x7f) + 1, limits);
    check_reply(input, usize::from(options));
    assert_eq!(split_words(quote(input).as_bytes()).unwrap(), [input]);
});

type Command = Vec<Vec<u8>>;

fn check_requests(input: &[u8], step: usize, limits: Limits) {
    let whole = parse_requests(input, usize::MAX, limits);
    assert_eq!(parse_requests(input, step, limits), whole, "the size of reads matters");

    let (commands, mut encoded) = (whole.0, Vec::new());
    commands.iter().for_each(|command| encode_command(&mut encoded, command));
    let limits = Limits { authenticated: true, ..limits };
    assert_eq!(parse_requests(&encoded, usize::MAX, limits), (commands, Ok(encoded.len())));
}

/// The commands in `input` when it arrives `step` bytes at a time, and how many bytes they took.
fn parse_requests(
    input: &[u8],
    step: usize,
    limits: Limits,
) -> (Vec<Command>, Result<usize, ProtocolError>) {
    let (mut parser, mut commands, mut start) = (RequestParser::default(), Vec::new(), 0);
    for end in (0..input.len()).step_by(step).chain([input.len()]) {
        while let Some(parsed) = parser.parse(&input[start..end], limits).transpose() {
            let request = match parsed {
                Ok(request) => request,
                Err(error) => return (commands, Err(error)),
            };
            commands.push(request.args(&input[start..end]).map(Vec::from).collect());
            start += request.length;
        }
    }
    (commands, Ok(start))
}

fn check_reply(input: &[u8], cut: usize) {
    let Ok(Some((frame, len))) = Frame::parse(input) else { return };
    for end in [cut % len, len - 1] {
        assert_eq!(Frame::parse(&input[..end]), Ok(None), "a prefix is not incomplete");
    }
    // Writing is lossy once, since line breaks in errors become spaces and all nulls become one.
    let written = encode(&frame);
    let (again, len) = Frame::parse(&written).unwrap().unwrap();
    assert_eq!((len, &encode(&again)), (written.len(), &written));
}

fn encode(frame: &Frame) -> Vec<u8> {
    let mut reply = Reply::new(Protocol::Resp3);
    write(frame, &mut reply);
    reply.pending().to_vec()
}

fn write(frame: &Frame, out: &mut Reply) {
    match frame {
        Frame::Status(text) => out.status(text),
        Frame::Error(text) => out.error(text),
        Frame::Int(value) => out.int(*value),
        Frame::Bulk(bytes) => out.bulk(bytes),
        Frame::NullBulk | Frame::NullArray | Frame::Null => out.null(),
        Frame::Bool(value) => out.bool(*value),
        Frame::Double(value) => out.double(*value),
        Frame::BigNumber(digits) => out.big_number(digits),
        Frame::Verbatim { format, text } => out.verbatim((*format).try_into().unwrap(), text),
        Frame::Array(items) | Frame::Set(items) | Frame::Push(items) => {
            match frame {
                Frame::Set(_) => out.set(items.len()),
                Frame::Push(_) => out.push(items.len()),
                _ => out.array(items.len()),
            }
            items.iter().for_each(|item| write(item, out));
        }
        Frame::Map(pairs) => {
            out.map(pairs.len());
            pairs.iter().flat_map(|(key, value)| [key, value]).for_each(|item| write(item, out));
        }
    }
}

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let mut pipeline = Vec::new();
    encode_command(&mut pipeline, &["SET", "key", &"v".repeat(120)]);
    encode_command(&mut pipeline, &["DEL"; 12]);
    let others: [&[u8]; 5] = [
        b"set k\"a b\\x41\\n\" 'it\\'s'\r\nPING\n*-1\r\n",
        b"*5\r\n+OK\r\n-ERR no\r\n:-12\r\n$-1\r\n*-1\r\n",
        b"|1\r\n+ttl\r\n:1\r\n%2\r\n#t\r\n,-1.5e300\r\n_\r\n(123456789012345678901\r\n",
        b">3\r\n=7\r\ntxt:abc\r\n!3\r\nERR\r\n~1\r\n,inf\r\n",
        &[&b"*1\r\n".repeat(127)[..], b":1\r\n"].concat(),
    ];
    let inputs = Vec::from_iter(others.map(Vec::from).into_iter().chain([pipeline]));
    inputs.into_iter().map(|input| [vec![2], input].concat())
}
