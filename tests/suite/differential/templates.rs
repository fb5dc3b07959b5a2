//! The shapes of the requests. A new command joins the differential test with a line here.
//!
//! `;` separates requests, and `a|b` is either. `word?` may be left out and `word*` repeated.
//! A comma joins words that go together. `$name` is drawn at random by the generator.

/// Each template with its weight.
pub type Templates = &'static [(u32, &'static str)];

pub const STRINGS: Templates = &[
    (12, "GET|STRLEN|TYPE|GETDEL $key"),
    (12, "SET $key $value NX|XX|GET|KEEPTTL|EX,$seconds|PX,$millis|EXAT,$at|PXAT,$atms*"),
    (4, "SET $key $value|$int|$float"),
    // Redis counts a key that is stored with a past deadline until it is next looked at.
    (1, "SET $key $value EXAT|PXAT 1 GET?; EXISTS $same"),
    (4, "SETNX|GETSET|APPEND $key $value|$int"),
    (2, "SETEX,$key,$seconds|PSETEX,$key,$millis $value"),
    (3, "GETEX $key PERSIST|EX,$seconds|PX,$millis|EXAT,$at|PXAT,$atms|EXAT,1*"),
    (4, "MGET|EXISTS|TOUCH $key $key*"),
    (4, "MSET|MSETNX $key $value $key,$value*"),
    (2, "SETRANGE $key $offset $value"),
    (3, "GETRANGE|SUBSTR $key $int $int"),
    (3, "INCR|DECR $key"),
    (3, "INCRBY|DECRBY $key $int"),
    (4, "INCRBYFLOAT $key $float|$int"),
    (2, "MSET a $letters b $letters; LCS a|b|none a|b LEN|IDX|WITHMATCHLEN|MINMATCHLEN,$int*"),
    (3, "DEL|UNLINK $key $key*"),
    (4, "RENAME|RENAMENX $key $key"),
    (3, "COPY $key $key REPLACE|DB,$db*"),
    (2, "MOVE $key $db"),
    (
        6,
        "EXPIRE,$key,$seconds|PEXPIRE,$key,$millis|EXPIREAT,$key,$at|PEXPIREAT,$key,$atms NX|XX|GT|LT*",
    ),
    (6, "TTL|PTTL|EXPIRETIME|PEXPIRETIME|PERSIST $key"),
    (2, "KEYS $pattern"),
    (1, "SCAN 0 COUNT 1000 MATCH,$pattern|TYPE,string|TYPE,hash|COUNT,0*"),
    (1, "DBSIZE|RANDOMKEY|TIME"),
    (1, "SELECT,$db|SWAPDB,$db,$db"),
    (1, "PING|ECHO $value?"),
    (1, "CLIENT GETNAME|SETNAME,$key|ID"),
    (1, "CONFIG GET databases|appendonly|save|DataBase?|proto-max-*|nothing"),
    (1, "COMMAND GETKEYS MSET|GET|RENAME|DEL|LCS $key $key?"),
    (1, "$junk $value*"),
];

/// Drawn once in a while, since they undo much of what came before.
pub const RARE: &[&str] = &[
    "FLUSHDB|FLUSHALL ASYNC|SYNC?",
    "HELLO 2|3|3|4? AUTH,default,secret?",
    "HELLO 2|3 SETNAME,name?",
    "RESET",
    "SHUTDOWN ABORT|SAVE,NOSAVE|ABORT,NOW",
];

pub const HASHES: Templates = &[
    (8, "HSET|HMSET $h $member $item $member,$item*"),
    (1, "HSET $h $fields"),
    (2, "HSETNX $h $member $item"),
    (6, "HGET|HEXISTS|HSTRLEN $h $member"),
    (5, "HMGET|HDEL $h $member $member*"),
    (1, "HDEL $h $members"),
    (4, "HGETALL|HKEYS|HVALS|HLEN $h"),
    (2, "HINCRBY $h $member $int"),
    (2, "HINCRBYFLOAT $h $member $score"),
    (2, "HRANDFIELD $h $count|$count,WITHVALUES?"),
    (1, "HSCAN $h 0 COUNT 100000 MATCH,1*|MATCH,m?|TYPE,hash*"),
];

/// Redis's SORT trips over an `errno` left by an earlier command, so one that clears it goes first.
pub const LISTS: Templates = &[
    (8, "LPUSH|RPUSH|LPUSHX|RPUSHX $l $item $item*"),
    (1, "LPUSH|RPUSH $l $members"),
    (5, "LPOP|RPOP $l $count?"),
    (2, "LMPOP 1,$l|2,$l,$l|0|3,$l LEFT|RIGHT COUNT,$count*"),
    (4, "LMOVE $l $l LEFT|RIGHT LEFT|RIGHT"),
    (1, "RPOPLPUSH $l $l"),
    (4, "LINDEX,$l,$rank|LLEN,$l|LRANGE,$l,0,-1"),
    (3, "LRANGE $l $rank $rank"),
    (1, "LTRIM $l $rank|0|1 $rank|-1|-2"),
    (3, "LPOS $l $item RANK,$count|COUNT,$count|MAXLEN,$count*"),
    (3, "LSET,$l,$count|LREM,$l,$rank $item"),
    // A key of its own cannot have become a set, which has no order to keep.
    (1, "RPUSH unsorted $item; SORT unsorted BY nosort ALPHA|DESC|LIMIT,$count,$count*"),
    (3, "LINSERT $l BEFORE|AFTER $item $item"),
    (2, "SORT|SORT_RO $l ALPHA|ALPHA|DESC|LIMIT,$count,$count|GET,#|GET,h*->m1|STORE,$l*"),
];

pub const SETS: Templates = &[
    (8, "SADD $s $member $member*"),
    (1, "SADD|SADD|SREM $s $members"),
    (4, "SREM|SMISMEMBER $s $member $member*"),
    (3, "SISMEMBER $s $member"),
    (3, "SMEMBERS|SCARD $s"),
    (3, "SMOVE $s $s $member"),
    (4, "SINTER|SUNION|SDIFF $s $s*"),
    (3, "SINTERSTORE|SUNIONSTORE|SDIFFSTORE $s $s $s*"),
    (2, "SINTERCARD 1,$s|2,$s,$s|0|9,$s LIMIT,$count*"),
    (2, "SRANDMEMBER $s $count?"),
    // A pop of some members would leave the two servers with different ones.
    (1, "SPOP $s 0|-1|100000; SPOP none 1?"),
    (1, "SSCAN $s 0 COUNT 100000 MATCH,1*|MATCH,m?*"),
    (2, "INCRBYFLOAT errno 0; SORT $s ALPHA|DESC|LIMIT,$count,$count|GET,k*|GET,#|STORE,$l*"),
    (1, "INCRBYFLOAT errno 0; SORT $s BY,k*|BY,h*->m2|BY,nosort,STORE,$l DESC?"),
];

pub const SORTED_SETS: Templates = &[
    (10, "ZADD $z NX|XX|GT|LT|CH|INCR* $score $member $score,$member*"),
    (1, "ZADD $z $scored"),
    (2, "ZINCRBY $z $score $member"),
    (4, "ZREM|ZMSCORE $z $member $member*"),
    (4, "ZSCORE|ZRANK|ZREVRANK $z $member"),
    (3, "ZPOPMIN|ZPOPMAX $z $count?"),
    (2, "ZMPOP 1,$z|2,$z,$z|-1 MIN|MAX COUNT,$count*"),
    (4, "ZRANGE|ZREVRANGE $z $rank $rank WITHSCORES|REV|LIMIT,$count,$count*"),
    (2, "ZCARD,$z|ZRANGE,$z,0,-1,WITHSCORES"),
    (3, "ZRANGE,$z|ZRANGESTORE,$z,$z $bound $bound BYSCORE WITHSCORES|REV|LIMIT,$count,$count*"),
    (1, "ZRANGESTORE $z $z $rank $rank REV?"),
    (4, "ZRANGEBYSCORE|ZREVRANGEBYSCORE $z $bound $bound WITHSCORES|LIMIT,$count,$count*"),
    (2, "ZCOUNT|ZCOUNT|ZREMRANGEBYSCORE $z $bound $bound"),
    (1, "ZREMRANGEBYRANK $z $rank $rank"),
    // Ranges by member are defined only where all scores are equal.
    (2, "ZADD lex 0,$member|0,$member|$tied; ZLEXCOUNT|ZLEXCOUNT|ZREMRANGEBYLEX lex $lex $lex"),
    (2, "ZRANGEBYLEX|ZREVRANGEBYLEX lex $lex $lex LIMIT,$count,$count|WITHSCORES*"),
    (1, "ZRANGE lex $lex $lex BYLEX REV|LIMIT,$count,$count*"),
    (
        6,
        "ZUNION|ZINTER|ZDIFF|ZUNIONSTORE,$z|ZINTERSTORE,$z|ZDIFFSTORE,$z 2,$z,$z|2,$z,$s|1,$z|3,$z,$s,$z|0 \
        WEIGHTS,$score,$score|AGGREGATE,MIN|AGGREGATE,MAX|AGGREGATE,SUM|WITHSCORES*",
    ),
    (1, "ZINTERCARD 2,$z,$z|2,$z,$s|4,$z LIMIT,$count*"),
    (2, "ZRANDMEMBER $z $count|$count,WITHSCORES?"),
    (1, "ZUNIONSTORE unranked 1 $z; SORT unranked BY nosort DESC|LIMIT,$count,$count*"),
    (1, "ZSCAN $z 0 COUNT 100000 MATCH,1*?"),
    (1, "INCRBYFLOAT errno 0; SORT $z ALPHA|DESC|LIMIT,$count,$count*"),
];

/// Whatever is drawn between these makes up the transactions.
pub const TRANSACTIONS: Templates = &[
    (14, "MULTI"),
    (22, "EXEC"),
    (2, "DISCARD|UNWATCH"),
    (6, "WATCH $key|$h|$l|$s|$z $key*"),
    (2, "OBJECT,REFCOUNT|OBJECT,FREQ|MEMORY,USAGE none|none,SAMPLES,$count"),
];

pub const ALL: &[Templates] = &[
    STRINGS,
    HASHES,
    LISTS,
    SETS,
    SORTED_SETS,
    super::streams::STREAMS,
    super::scripts::SCRIPTS,
    super::encoded::BITMAPS,
    super::encoded::HYPERLOGLOGS,
    super::encoded::PLACES,
    super::conversations::BLOCKING,
    TRANSACTIONS,
    super::dump::DUMPS,
];
