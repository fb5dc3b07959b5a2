//! Reads a command's usage line into the tree of arguments that COMMAND DOCS gives.
//!
//! | Notation | Meaning |
//! | --- | --- |
//! | `key`, `NX` | A value, and a word that stands for itself |
//! | `LIMIT offset count` | A keyword with its values |
//! | `[a]` | Optional |
//! | `a [a ...]`, `[a ...]` | Once or more, and any number of times |
//! | `LEFT\|RIGHT` | One of the words |
//! | `EX seconds\|KEEPTTL` | One of the keywords with its values, if the first has any |

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Argument {
    /// The word that goes before it.
    pub token: Option<&'static str>,
    pub shape: Shape,
    pub is_optional: bool,
    pub repeats: Repeats,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Shape {
    /// Nothing but its token.
    Bare,
    Value(&'static str),
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeats {
    Never,
    AfterToken,
    WithToken,
}

/// `None` if the line does not follow the notation.
pub fn parse(usage: &'static str) -> Option<Vec<Argument>> {
    let pieces = usage.split_inclusive(['[', ']', '|', ' ']).flat_map(|piece| {
        let (word, mark) = piece.split_at(piece.trim_end_matches(['[', ']', '|', ' ']).len());
        [word, mark]
    });
    let words: Vec<_> = pieces.filter(|word| !word.trim().is_empty()).collect();
    let mut parser = Parser { rest: &words };
    let arguments = parser.sequence()?;
    parser.rest.is_empty().then_some(arguments)
}

fn is_value(word: &str) -> bool {
    word.starts_with(|it: char| it.is_ascii_lowercase())
}

fn is_keyword(word: &str) -> bool {
    word.starts_with(|it: char| it.is_ascii_uppercase())
}

impl Argument {
    fn new(token: Option<&'static str>, shape: Shape) -> Self {
        Self { token, shape, is_optional: false, repeats: Repeats::Never }
    }

    /// One argument for several in a row.
    fn block(mut parts: Vec<Self>) -> Self {
        match parts.len() {
            1 => parts.remove(0),
            _ => Self::new(None, Shape::Block(parts)),
        }
    }

    fn one_of(mut choices: Vec<Self>) -> Self {
        match choices.len() {
            1 => choices.remove(0),
            _ => Self::new(None, Shape::OneOf(choices)),
        }
    }

    fn repeated(self) -> Self {
        let repeats = if self.token.is_some() { Repeats::WithToken } else { Repeats::AfterToken };
        Self { repeats, ..self }
    }
}

#[derive(Clone, Copy)]
struct Parser<'a> {
    rest: &'a [&'static str],
}

impl Parser<'_> {
    fn take(&mut self, wanted: &'static str) -> bool {
        self.rest.strip_prefix(&[wanted]).map(|rest| self.rest = rest).is_some()
    }

    fn sequence(&mut self) -> Option<Vec<Argument>> {
        let mut arguments = Vec::new();
        while !matches!(self.rest, [] | ["]" | "...", ..]) {
            if !self.take("[") {
                arguments.push(self.choice()?);
                continue;
            }
            let (inner, is_repeated) = (self.sequence()?, self.take("..."));
            if inner.is_empty() || !self.take("]") {
                return None;
            }
            if is_repeated {
                add_repetition(&mut arguments, inner);
            } else {
                arguments.push(Argument { is_optional: true, ..Argument::block(inner) });
            }
        }
        Some(arguments)
    }

    fn choice(&mut self) -> Option<Argument> {
        let mut choices = vec![self.phrase()?];
        let has_values = choices[0].token.is_some() && choices[0].shape != Shape::Bare;
        while self.take("|") {
            choices.push(match self.rest {
                ["[", ..] => Argument::block(self.sequence()?),
                _ if has_values => self.phrase()?,
                _ => self.word()?,
            });
        }
        Some(Argument::one_of(choices))
    }

    /// A word, and if that is a keyword what belongs to it.
    fn phrase(&mut self) -> Option<Argument> {
        let word = self.word()?;
        if !word.token.is_some_and(is_keyword) {
            return Some(word);
        }
        let mut ahead = *self;
        if !self.rest.first().is_some_and(|it| is_value(it))
            && let Some(Argument { shape: shape @ Shape::OneOf(_), token: None, .. }) =
                ahead.choice()
        {
            *self = ahead;
            return Some(Argument { shape, ..word });
        }
        let mut values = Vec::new();
        while self.rest.first().is_some_and(|it| is_value(it)) {
            values.push(self.word()?);
        }
        let shape = if values.is_empty() { Shape::Bare } else { Argument::block(values).shape };
        Some(Argument { shape, ..word })
    }

    fn word(&mut self) -> Option<Argument> {
        let (&word, rest) = self.rest.split_first()?;
        self.rest = rest;
        match word {
            "[" | "]" | "|" | "..." => None,
            _ if is_value(word) => Some(Argument::new(None, Shape::Value(word))),
            _ => Some(Argument::new(Some(word), Shape::Bare)),
        }
    }
}

/// Adds `[again ...]`, which may repeat the last of the `arguments`.
fn add_repetition(arguments: &mut Vec<Argument>, again: Vec<Argument>) {
    let follows_itself = arguments.ends_with(&again);
    if follows_itself {
        arguments.truncate(arguments.len() - again.len());
    }
    let again = Argument::block(again);
    match arguments.last_mut() {
        Some(last) if !follows_itself && again.token.is_none() && last.shape == again.shape => {
            last.repeats = Repeats::AfterToken;
        }
        _ => arguments.push(Argument { is_optional: !follows_itself, ..again.repeated() }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::commands::table;

    /// With `<>` for a choice, `()` for a block, and `+` or `++` for what repeats.
    fn outline(arguments: &[Argument], separator: &str) -> String {
        let one = |it: &Argument| {
            let shape = match &it.shape {
                Shape::Bare => String::new(),
                Shape::Value(name) => name.to_string(),
                Shape::OneOf(choices) => format!("<{}>", outline(choices, "|")),
                Shape::Block(parts) => format!("({})", outline(parts, " ")),
            };
            let token = it.token.map(|token| format!("{token}:")).unwrap_or_default();
            let (repeats, optional) =
                ("+".repeat(it.repeats as usize), "?".repeat(it.is_optional.into()));
            [token, shape, repeats, optional].concat()
        };
        arguments.iter().map(one).collect::<Vec<_>>().join(separator)
    }

    #[test]
    fn each_notation_gives_its_tree() {
        for (usage, expected) in [
            ("k BEFORE|AFTER pivot", "k <BEFORE:|AFTER:> pivot"),
            ("[EX s|PX ms|KEEPTTL]", "<EX:s|PX:ms|KEEPTTL:>?"),
            ("k f v [f v ...]", "k (f v)+"),
            ("to [k ...] [a [a ...]]", "to k+? a+?"),
            ("[WEIGHTS w [w ...]] [GET p [GET p ...]]", "WEIGHTS:w+? GET:p++?"),
            ("[LIMIT a b] [COUNT n [ANY]]", "LIMIT:(a b)? (COUNT:n ANY:?)?"),
            ("AT m|NEAR x y IN r|BOX w h", "<AT:m|NEAR:(x y)> <IN:r|BOX:(w h)>"),
            ("[BY NAME n|ID i] [TYPE A|B]", "BY:<NAME:n|ID:i>? TYPE:<A:|B:>?"),
            ("[GET a|ON X|Y ...]", "<GET:a|ON:<X:|Y:>>+?"),
            ("STREAMS k [k ...] id|$ [id|$ ...]", "STREAMS:k+ <id|$:>+"),
            ("address|[ID id] [USER u]", "<address|(ID:id? USER:u?)>"),
        ] {
            assert_eq!(outline(&parse(usage).unwrap(), " "), expected);
        }
        for usage in ["[a", "a]", "[]", "a|", "|a", "a ..."] {
            assert_eq!(parse(usage), None, "{usage}");
        }
    }

    /// The least and the most words that an argument takes.
    fn words(argument: &Argument) -> [u32; 2] {
        let [least, most] = match &argument.shape {
            Shape::Bare => [0, 0],
            Shape::Value(_) => [1, 1],
            Shape::Block(parts) => total(parts),
            Shape::OneOf(choices) => (choices.iter().map(words))
                .fold([u32::MAX, 0], |all, it| [all[0].min(it[0]), all[1].max(it[1])]),
        }
        .map(|count| count + u32::from(argument.token.is_some()));
        let times = if argument.repeats == Repeats::Never { 1 } else { 10 };
        [if argument.is_optional { 0 } else { least }, most * times]
    }

    fn total(arguments: &[Argument]) -> [u32; 2] {
        arguments.iter().map(words).fold([0, 0], |sum, it| [sum[0] + it[0], sum[1] + it[1]])
    }

    #[test]
    fn every_command_has_a_summary_and_a_usage_that_suits_its_arity() {
        let mut unsuited = Vec::new();
        for command in table::all().flat_map(|it| [it].into_iter().chain(it.subcommands)) {
            assert!(command.summary.ends_with('.'), "{}", command.name);
            let [least, most] = total(&parse(command.syntax).expect(command.name))
                .map(|count| count as usize + command.name.split('|').count());
            let arity = command.arity.unsigned_abs() as usize;
            // These check their own number of words, and have Redis's arity all the same.
            let is_loose = ["debug", "client|kill"].contains(&command.name);
            let suits = (least == arity || is_loose) && command.accepts(most);
            unsuited.extend((!suits && command.subcommands.is_empty()).then_some(command.name));
        }
        assert_eq!(unsuited, [""; 0]);
    }
}
