//! Splits the command line as redis-server does: a file, then flags with any number of words each.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::directive::Directive;

#[derive(Default)]
pub struct Arguments {
    pub file: Option<PathBuf>,
    pub reads_stdin: bool,
    pub flags: Vec<Directive>,
    /// `--help` or its like, for clap to answer.
    pub question: Option<&'static str>,
}

impl Arguments {
    pub fn split(args: impl IntoIterator<Item = OsString>) -> Result<Self, String> {
        let mut split = Self::default();
        for (position, arg) in args.into_iter().skip(1).map(OsString::into_vec).enumerate() {
            // A password may look like a flag.
            let is_flag = arg.starts_with(b"--");
            let bare = split.flags.last_mut().filter(|flag| flag.words.is_empty());
            if let Some(flag) = bare.filter(|flag| !is_flag || flag.is_secret()) {
                flag.words.push(arg);
                continue;
            }
            match (&arg[..], split.flags.last_mut()) {
                (b"-", _) => split.reads_stdin = true,
                (b"-h", _) => split.question = Some("-h"),
                (b"--help", _) => split.question = Some("--help"),
                (b"-v" | b"-V" | b"--version", _) => split.question = Some("--version"),
                ([b'-', b'-', text @ ..], _) => split.flags.push(flag(text)?),
                (_, Some(flag)) => flag.words.push(arg),
                _ if position == 0 && !arg.starts_with(b"-") => {
                    split.file = Some(OsString::from_vec(arg).into());
                }
                _ => {
                    return Err(format!(
                        "argument {} is not a flag: flags start with --, and a file goes first",
                        position + 1
                    ));
                }
            }
        }
        for flag in split.flags.iter_mut().filter(|it| it.name == "save" && it.words.is_empty()) {
            // What a shell or a container's entry point leaves of `--save ""`.
            flag.words.push(Vec::new());
        }
        Ok(split)
    }
}

/// `name`, `name=value`, or a whole line in one argument, as compose files often have it.
fn flag(text: &[u8]) -> Result<Directive, String> {
    let end = text.iter().position(|byte| b"= ".contains(byte)).unwrap_or(text.len());
    let mut flag = Directive::new(&text[..end], Vec::new(), None);
    flag.words = match &text[end..] {
        [b'=', value @ ..] => vec![value.to_vec()],
        line => crate::protocol::words(line).ok_or_else(|| flag.fault("unbalanced quotes"))?,
    };
    Ok(flag)
}
