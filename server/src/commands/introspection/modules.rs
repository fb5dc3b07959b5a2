//! MODULE, which clients ask to learn what the server can do.

use super::help;
use crate::commands::prelude::*;

pub const COMMANDS: &[Command] = &[Command::container(
    "module",
    &[
        Command::new("module|list", 2, Run::Plain(list))
            .is(&[Admin, NoScript], &[])
            .tips(UNORDERED)
            .doc("", "Gives an empty list, since Shale has no modules."),
        help("module|help"),
    ],
)
.doc("", "Commands about modules.")];

fn list(_: &Server, _: ShardId, _: Args<'_>, reply: &mut Reply) -> Result {
    reply.array(0);
    Ok(())
}
