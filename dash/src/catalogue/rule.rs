//! The patterns by which requests are matched to a title's files.

use std::collections::{HashMap, HashSet};

use crate::representation::Addressing;
use crate::template::{Template, Values};
use crate::{Representation, TitleId, url};

#[derive(Debug)]
pub(super) struct Rule {
    pub(super) title: TitleId,
    /// The index of the rule's track in its title; 0 for a clock.
    pub(super) track: usize,
    pub(super) path: Template,
    parameters: Vec<Parameter>,
    pub(super) target: Target,
}

#[derive(Clone, Debug)]
pub(super) enum Target {
    Init,
    Numbered,
    /// Neighbouring entries of a list that share one URL.
    Listed(std::ops::Range<usize>),
    Indexed,
    Clock,
}

#[derive(Debug)]
struct Parameter {
    template: Template,
    /// Another of the title's files has the same path, and differs in this parameter.
    picks_file: bool,
}

/// One site's rules.
#[derive(Debug, Default)]
pub(super) struct Rules {
    /// The rules, by the text of their path up to its first variable.
    by_prefix: HashMap<String, Vec<Rule>>,
    /// No rule has ever had a longer prefix. It keeps a long URL full of digits from costing its length squared.
    longest_prefix: usize,
}

/// A rule that fits a request.
pub(super) struct Match<'a> {
    pub(super) rule: &'a Rule,
    pub(super) values: Values,
    /// The number of its query parameters that the request has too.
    pub(super) agreeing: usize,
}

impl Rule {
    pub(super) fn new(title: TitleId, track: usize, url: &Template, target: Target) -> Self {
        let (path, parameters) = url.split();
        let parameters = parameters.into_iter().map(|template| Parameter { template, picks_file: false }).collect();
        Self { title, track, path, parameters, target }
    }

    /// A parameter without a variable may be a viewer's token, so it need not agree unless it picks the file.
    fn fit(&self, path: &str, given: &[String]) -> Option<Match<'_>> {
        let mut values = self.path.read(path, Values::default())?;
        let (mut agreeing, mut is_picked) = (0, false);
        for Parameter { template, picks_file } in &self.parameters {
            match given.iter().find_map(|text| template.read(text, values)) {
                Some(read) => {
                    values = read;
                    agreeing += 1;
                    is_picked |= picks_file;
                }
                None if template.variables() > 0 || matches!(self.target, Target::Clock) => return None,
                None => {}
            }
        }
        let needs_picking = self.parameters.iter().any(|parameter| parameter.picks_file);
        (is_picked || !needs_picking).then_some(Match { rule: self, values, agreeing })
    }
}

impl Rules {
    pub(super) fn add(&mut self, rule: Rule) {
        self.longest_prefix = self.longest_prefix.max(rule.path.prefix().len());
        self.by_prefix.entry(rule.path.prefix().to_owned()).or_insert_with(|| Vec::with_capacity(1)).push(rule);
    }

    pub(super) fn remove(&mut self, title: TitleId, prefix: &str) {
        let Some(rules) = self.by_prefix.get_mut(prefix) else { return };
        rules.retain(|rule| rule.title != title);
        if rules.is_empty() {
            self.by_prefix.remove(prefix);
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.by_prefix.is_empty()
    }

    /// The rules for the same path as `rule`.
    pub(super) fn like<'a>(&'a self, rule: &'a Rule) -> impl Iterator<Item = &'a Rule> {
        self.by_prefix.get(rule.path.prefix()).into_iter().flatten().filter(|other| other.path == rule.path)
    }

    /// The rules that fit a URL, or a path with its query, in the order in which they were added.
    pub(super) fn matching(&self, url: &str) -> Vec<Match<'_>> {
        let (path, query) = url::path_and_query(url);
        let path = url::decoded(path);
        let given: Vec<_> = query.split('&').map(url::decoded).collect();
        // A variable starts with a digit, so a prefix ends before one, or with the path.
        let ends = path.match_indices(|c: char| c.is_ascii_digit()).map(|(at, _)| at).chain([path.len()]);
        let ends = ends.take_while(|end| *end <= self.longest_prefix);
        let rules = ends.filter_map(|end| self.by_prefix.get(&path[..end])).flatten();
        rules.filter_map(|rule| rule.fit(&path, &given)).collect()
    }
}

/// Finds the parameters that tell one title's files apart where their path does not, as in `get?file=init.mp4`.
pub(super) fn mark_picking_parameters<'a>(rules: impl Iterator<Item = &'a mut Rule>) {
    let mut by_path: HashMap<Template, Vec<&mut Rule>> = HashMap::new();
    for rule in rules.filter(|rule| !rule.parameters.is_empty()) {
        by_path.entry(rule.path.clone()).or_default().push(rule);
    }
    for mut rules in by_path.into_values() {
        let templates = |rule: &Rule| rule.parameters.iter().map(|one| one.template.clone()).collect::<HashSet<_>>();
        let common = rules.iter().map(|rule| templates(rule)).reduce(|a, b| &a & &b).unwrap_or_default();
        for parameter in rules.iter_mut().flat_map(|rule| &mut rule.parameters) {
            parameter.picks_file = !common.contains(&parameter.template);
        }
    }
}

/// The URLs of a representation's files under its main base URL.
pub(super) fn targets(representation: &Representation) -> Vec<(Template, Target)> {
    let mut targets: Vec<_> =
        representation.init.iter().map(|init| (Template::literal(&init.url), Target::Init)).collect();
    match &representation.addressing {
        Addressing::Template { media, .. } => targets.push((media.clone(), Target::Numbered)),
        Addressing::Indexed { url, .. } => targets.push((Template::literal(url), Target::Indexed)),
        Addressing::List(resources) => {
            let mut start = 0;
            for same_url in resources.chunk_by(|a, b| a.url == b.url) {
                targets.push((Template::literal(&same_url[0].url), Target::Listed(start..start + same_url.len())));
                start += same_url.len();
            }
        }
    }
    targets
}
