//! Exit statuses: 0 fine, 1 the run failed, 2 bad usage or bad input.

use std::fmt::Display;
use std::process::ExitCode;

use riffle_dash::text::printable;
use riffle_player::results;

use crate::output;

pub(crate) type Outcome<T = ()> = Result<T, Failure>;

pub(crate) struct Failure {
    status: u8,
    messages: Vec<String>,
}

impl Failure {
    pub(crate) fn bad_input(message: impl Display) -> Self {
        Self { status: 2, messages: vec![message.to_string()] }
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self { status: 1, messages: vec![message.to_string()] }
    }

    /// A failure for each cause of failed viewings, and for each gate that was breached.
    pub(crate) fn of_results(summary: &results::Summary, breaches: &[String]) -> impl Iterator<Item = Self> {
        summary
            .failures
            .iter()
            .map(Self::of_viewings)
            .chain(breaches.iter().map(|breach| Self::failed(printable(breach))))
    }

    fn of_viewings(failure: &results::Failure) -> Self {
        let count =
            if failure.viewings == 1 { "1 viewing".to_owned() } else { format!("{} viewings", failure.viewings) };
        let message = printable(&format!("{count} failed: {}: {}", failure.url, failure.cause));
        if failure.bad_input { Self::bad_input(message) } else { Self::failed(message) }
    }

    /// One failure with the messages of all, if there are any. It is bad input only if each of them is.
    pub(crate) fn any_of(failures: impl IntoIterator<Item = Self>) -> Outcome {
        let join =
            |a: Self, b: Self| Self { status: a.status.min(b.status), messages: [a.messages, b.messages].concat() };
        failures.into_iter().reduce(join).map_or(Ok(()), Err)
    }
}

pub(crate) fn conclude(outcome: Outcome) -> ExitCode {
    let Err(Failure { status, messages }) = outcome else { return ExitCode::SUCCESS };
    messages.iter().for_each(|message| output::note(format_args!("error: {message}")));
    ExitCode::from(status)
}
