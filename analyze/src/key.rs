//! Which requests a cache takes to be for the same file.

use std::str::FromStr;

use foldhash::HashMap;

/// The query parameter in which players report their state. As in the proxy, it never splits the key.
const CMCD: &str = "CMCD";

/// The parts of a URL that do not split the cache key.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Ignored {
    /// The names of query parameters; `*` stands for all.
    pub query: Vec<String>,
    /// Parts of the path.
    pub path: Vec<PathPattern>,
    /// Whether all hosts serve the same files.
    pub host: bool,
}

/// A part of a path, marked by `*` between the text around it, as in `/t/*/`. The part has no slash.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PathPattern {
    before: String,
    after: String,
}

/// Makes cache keys, using one buffer for all.
pub(crate) struct Keys<'a> {
    ignored: &'a Ignored,
    target: String,
    hosts: HashMap<String, u32>,
    /// The last host as it was written, and its index.
    last_host: (String, u32),
}

pub(crate) struct Key<'a> {
    /// The index of the host. A request without one counts for the first.
    pub(crate) host: u32,
    /// The path and the query.
    pub(crate) target: &'a str,
    /// The value of the CMCD parameter, still encoded.
    pub(crate) cmcd: Option<&'a str>,
}

impl FromStr for PathPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('*') {
            Some((before, after)) if !before.is_empty() && !after.is_empty() && !after.contains('*') => {
                Ok(Self { before: before.to_owned(), after: after.to_owned() })
            }
            _ => Err("write one * between the text before and after the part, as in '/t/*/'"),
        }
    }
}

impl PathPattern {
    fn remove_from(&self, path: &mut String) {
        let found = path.match_indices(&self.before).find_map(|(at, _)| {
            let start = at + self.before.len();
            let end = start + path[start..].find(&self.after)?;
            (!path[start..end].contains('/')).then_some(start..end)
        });
        if let Some(part) = found {
            path.replace_range(part, "");
        }
    }
}

impl<'a> Keys<'a> {
    pub(crate) fn new(ignored: &'a Ignored) -> Self {
        Self { ignored, target: String::new(), hosts: HashMap::default(), last_host: (String::new(), 0) }
    }

    pub(crate) fn of<'k>(&'k mut self, host: &str, path: &'k str, query: &'k str) -> Key<'k> {
        let host = self.index_of(host);
        if query.is_empty() && self.ignored.path.is_empty() {
            return Key { host, target: path, cmcd: None };
        }
        self.target.clear();
        self.target.push_str(path);
        self.ignored.path.iter().for_each(|pattern| pattern.remove_from(&mut self.target));
        let mut cmcd = None;
        let mut separator = "?";
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            if name == CMCD {
                cmcd = Some(value);
            } else if !self.ignored.query.iter().any(|ignored| ignored == name || ignored == "*") {
                self.target.extend([std::mem::replace(&mut separator, "&"), parameter]);
            }
        }
        Key { host, target: &self.target, cmcd }
    }

    /// The number of hosts that have been told apart.
    pub(crate) fn hosts(&self) -> usize {
        self.hosts.len()
    }

    fn index_of(&mut self, host: &str) -> u32 {
        if host.is_empty() || self.ignored.host {
            return 0;
        }
        if self.last_host.0 != host {
            let name = host.strip_suffix(":80").or(host.strip_suffix(":443")).unwrap_or(host);
            let next = self.hosts.len() as u32;
            self.last_host = (host.to_owned(), *self.hosts.entry(name.to_ascii_lowercase()).or_insert(next));
        }
        self.last_host.1
    }
}
