//! A cache policy of your own, set against LRU in the simulator: `cargo run --release --example new_policy`.
//!
//! With `run.engine=sockets` the same policy runs in real proxies. To deploy it, give the kind that
//! [`PolicyKind::add`] returns to a `riffle_proxy::Config`, and start a `riffle_proxy::Proxy` with that.

use std::collections::{BTreeMap, HashMap};
use std::error::Error;

use riffle_dash::{ByteSize, Part, SegmentIdentity};
use riffle_lab::{Options, Source, Study};
use riffle_placement::{Admission, Context, Object, ObjectId, Policy, PolicyKind};

/// Keeps the openings of titles, which every viewer watches: a segment pushes out only those with a higher number.
#[derive(Default)]
struct Openings {
    capacity: u64,
    used: u64,
    numbers: HashMap<ObjectId, u64>,
    sizes: BTreeMap<(u64, ObjectId), u64>,
}

impl Policy for Openings {
    fn on_request(&mut self, _: ObjectId, _: Option<&SegmentIdentity>, _: &mut Context<'_>) {}

    fn offer(&mut self, object: &Object, _: &mut Context<'_>) -> Admission {
        let Some(Part::Media(number)) = object.segment.map(|segment| segment.part) else { return Admission::Decline };
        // Nothing may change before it is certain that the object is kept.
        let mut later = self.sizes.iter().rev().take_while(|((other, _), _)| *other > number);
        let (mut free, mut evict) = (self.capacity - self.used, Vec::new());
        while free < object.size.0 {
            let Some(((_, victim), size)) = later.next() else { return Admission::Decline };
            free += size;
            evict.push(*victim);
        }
        evict.iter().for_each(|victim| self.remove(*victim));
        self.numbers.insert(object.id, number);
        self.sizes.insert((number, object.id), object.size.0);
        self.used += object.size.0;
        Admission::Keep { evict }
    }

    fn evict(&mut self) -> Option<ObjectId> {
        let (_, victim) = *self.sizes.last_key_value()?.0;
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, id: ObjectId) {
        self.used -= self.numbers.remove(&id).and_then(|number| self.sizes.remove(&(number, id))).unwrap_or(0);
    }

    fn used(&self) -> ByteSize {
        ByteSize(self.used)
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    PolicyKind::add("openings", |settings| Box::new(Openings { capacity: settings.capacity.0, ..Openings::default() }))
        .ok_or("the name is taken")?;

    let settings = ["run.engine=sim", "run.runs=5", "run.policies=[lru,openings]"];
    let settings = settings.into_iter().map(str::parse).collect::<Result<Vec<_>, _>>()?;
    let study = Study::new(Source::open("demo")?, &settings, Options::default())?;
    print!("{}", study.run(&Default::default(), |_| {})?.to_json());
    Ok(())
}
