//! The few messages of OpenFlow 1.3 that are needed, as bytes (ONF TS-012, section 7).

use bytes::BufMut;
use ipnet::Ipv4Net;

const VERSION: u8 = 4;
const HEADER: usize = 8;

const HELLO: u8 = 0;
const ERROR: u8 = 1;
const ECHO_REQUEST: u8 = 2;
const ECHO_REPLY: u8 = 3;
const FEATURES_REQUEST: u8 = 5;
const FEATURES_REPLY: u8 = 6;
const PORT_STATUS: u8 = 12;
const FLOW_MOD: u8 = 14;
const MULTIPART_REQUEST: u8 = 18;
const MULTIPART_REPLY: u8 = 19;
const BARRIER_REQUEST: u8 = 20;

/// Kinds of multipart message, each with the size of an entry in its reply.
const PORT_STATS: (u16, usize) = (4, 112);
const PORT_DESCRIPTIONS: (u16, usize) = (13, 64);
const PORT_DELETED: u8 = 1;
/// The wildcard for a port, a group or a buffer.
const ANY: u32 = u32::MAX;

const ADD: u8 = 0;
const DELETE: u8 = 3;
const DELETE_STRICT: u8 = 4;
/// Marks our flows, so that others' are left alone.
const COOKIE: u64 = u64::from_be_bytes(*b"\0\0riffle");
const LEAST_PRIORITY: u16 = 1000;

const ETHERNET_TYPE: u8 = 5;
/// For IPv4 and for ARP: its Ethernet type, and the fields of its source and its destination.
const PROTOCOLS: [(u16, [u8; 2]); 2] = [(0x0800, [11, 12]), (0x0806, [22, 23])];

/// What a switch says.
#[derive(Debug, PartialEq)]
pub(super) enum Said {
    Hello,
    /// An echo request, with the reply to send.
    Echo(Vec<u8>),
    Datapath(u64),
    /// Each port, with the bytes that it has received and sent.
    Counters(Vec<(u32, [u64; 2])>),
    /// Each port, and whether it is down.
    Ports(Vec<(u32, bool)>),
    /// An error, with its type and its code.
    Error(u16, u16),
    Other,
}

/// Packets from one network to another leave by this port. ARP goes the same way, so nothing is ever flooded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Flow {
    pub(super) from: Ipv4Net,
    pub(super) to: Ipv4Net,
    pub(super) port: u32,
}

/// The first message of `bytes`, and its length; `None` until all of it is there.
pub(super) fn read(bytes: &[u8]) -> Result<Option<(Said, usize)>, &'static str> {
    let Some(&[version, kind, high, low, ..]) = bytes.first_chunk::<HEADER>() else { return Ok(None) };
    let length = usize::from(u16::from_be_bytes([high, low]));
    if length < HEADER || version != VERSION && !(kind == HELLO && version > VERSION) {
        return Err("it does not speak OpenFlow 1.3");
    }
    let Some(whole) = bytes.get(..length) else { return Ok(None) };
    Ok(Some((understand(kind, whole).ok_or("a message is too short")?, length)))
}

fn understand(kind: u8, whole: &[u8]) -> Option<Said> {
    let body = &whole[HEADER..];
    let port = |entry: &[u8]| {
        let is_down = (u32::from_be_bytes(field(entry, 32)?) | u32::from_be_bytes(field(entry, 36)?)) & 1 == 1;
        Some((u32::from_be_bytes(field(entry, 0)?), is_down))
    };
    let counters = |entry: &[u8]| {
        Some((u32::from_be_bytes(field(entry, 0)?), [field(entry, 24)?, field(entry, 32)?].map(u64::from_be_bytes)))
    };
    Some(match kind {
        HELLO => Said::Hello,
        ERROR => Said::Error(u16::from_be_bytes(field(body, 0)?), u16::from_be_bytes(field(body, 2)?)),
        ECHO_REQUEST => Said::Echo([&[VERSION, ECHO_REPLY], &whole[2..]].concat()),
        FEATURES_REPLY => Said::Datapath(u64::from_be_bytes(field(body, 0)?)),
        PORT_STATUS => {
            let (number, is_down) = port(body.get(8..)?)?;
            Said::Ports(vec![(number, is_down || body[0] == PORT_DELETED)])
        }
        MULTIPART_REPLY => match (u16::from_be_bytes(field(body, 0)?), body.get(8..)?) {
            (kind, entries) if kind == PORT_STATS.0 => {
                Said::Counters(entries.chunks(PORT_STATS.1).map(counters).collect::<Option<_>>()?)
            }
            (kind, entries) if kind == PORT_DESCRIPTIONS.0 => {
                Said::Ports(entries.chunks(PORT_DESCRIPTIONS.1).map(port).collect::<Option<_>>()?)
            }
            _ => Said::Other,
        },
        _ => Said::Other,
    })
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

/// Hello, with the bitmap of our one version, and the question who the switch is.
pub(super) fn greeting() -> Vec<u8> {
    [message(HELLO, &[0, 1, 0, 8, 0, 0, 0, 1 << VERSION]), message(FEATURES_REQUEST, &[])].concat()
}

pub(super) fn ask_for_ports() -> Vec<u8> {
    multipart(PORT_DESCRIPTIONS.0, &[])
}

pub(super) fn ask_for_counters() -> Vec<u8> {
    multipart(PORT_STATS.0, [ANY.to_be_bytes(), [0; 4]].as_flattened())
}

/// A barrier: the switch finishes all earlier messages before it starts on later ones.
pub(super) fn barrier() -> Vec<u8> {
    message(BARRIER_REQUEST, &[])
}

pub(super) fn remove_all_flows() -> Vec<u8> {
    flow_mod(DELETE, 0, &[], None)
}

impl Flow {
    pub(super) fn add(self) -> Vec<u8> {
        self.change(ADD, Some(self.port))
    }

    pub(super) fn remove(self) -> Vec<u8> {
        self.change(DELETE_STRICT, None)
    }

    /// The message that adds or removes this flow. Narrower networks get a higher priority.
    fn change(self, command: u8, port: Option<u32>) -> Vec<u8> {
        let priority = LEAST_PRIORITY + u16::from(self.from.prefix_len() + self.to.prefix_len());
        let one = |(ethernet_type, address_fields): (u16, [u8; 2])| {
            let mut fields = vec![0x80, 0, ETHERNET_TYPE << 1, 2];
            fields.put_u16(ethernet_type);
            for (field, network) in address_fields.into_iter().zip([self.from, self.to]) {
                fields.extend(
                    [[0x80, 0, field << 1 | 1, 8], network.network().octets(), network.netmask().octets()].concat(),
                );
            }
            flow_mod(command, priority, &fields, port)
        };
        PROTOCOLS.map(one).concat()
    }
}

fn flow_mod(command: u8, priority: u16, fields: &[u8], port: Option<u32>) -> Vec<u8> {
    let mut body = [COOKIE, u64::MAX].map(u64::to_be_bytes).concat();
    // Table 0, and no timeouts: the paths outlive the controller.
    body.extend([0, command, 0, 0, 0, 0]);
    body.put_u16(priority);
    body.extend([ANY, ANY, ANY, 0].map(u32::to_be_bytes).concat());
    body.put_u16(1);
    body.put_u16(4 + fields.len() as u16);
    body.extend(fields);
    body.resize(body.len().next_multiple_of(8), 0);
    if let Some(port) = port {
        // The instruction to apply actions, and the action to output.
        body.extend([0, 4, 0, 24, 0, 0, 0, 0, 0, 0, 0, 16]);
        body.put_u32(port);
        body.extend([0; 8]);
    }
    message(FLOW_MOD, &body)
}

fn multipart(kind: u16, body: &[u8]) -> Vec<u8> {
    message(MULTIPART_REQUEST, &[&kind.to_be_bytes()[..], &[0; 6], body].concat())
}

fn message(kind: u8, body: &[u8]) -> Vec<u8> {
    [&[VERSION, kind], &((HEADER + body.len()) as u16).to_be_bytes(), &[0; 4][..], body].concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn an_echo_keeps_its_id_and_an_older_version_is_refused() {
        let echo = [4, 2, 0, 9, 1, 2, 3, 4, 7, 0xff];
        assert_eq!(read(&echo), Ok(Some((Said::Echo(vec![4, 3, 0, 9, 1, 2, 3, 4, 7]), 9))));
        assert_eq!(read(&echo[..8]), Ok(None));
        assert_eq!(read(&[6, 0, 0, 8, 0, 0, 0, 0]), Ok(Some((Said::Hello, 8))));
        assert!(read(&[1, 0, 0, 8, 0, 0, 0, 0]).is_err() && read(&[4, 0, 0, 0, 0, 0, 0, 0]).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn any_message_is_read_whole_or_refused(kind in 0..22u8, part in 0..15u8, rest in prop::collection::vec(any::<u8>(), 0..260), cut in 0..3usize) {
            let whole = message(kind, &[&[0, part][cut..], &rest[..]].concat());
            prop_assert!(read(&whole).map_or(true, |read| read.is_some_and(|(_, length)| length == whole.len())));
        }
    }
}
