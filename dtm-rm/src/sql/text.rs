//! Reading SQL text just far enough to know what its statements do to a transaction.
//!
//! It splits the text where the server would, and looks at each statement's first words. It needs to
//! be right only about valid text: PostgreSQL parses all of a message before it runs any of it, and
//! the other two servers have guards of their own.

/// How a server splits text into statements.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    Postgres,
    /// With `standard_conforming_strings` off, where a backslash escapes in every string.
    PostgresWithBackslashes,
    MySql,
    /// In the SQL mode `NO_BACKSLASH_ESCAPES`.
    MySqlWithoutBackslashes,
    Sqlite,
}

/// What some statement in a text does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Effects {
    pub ends_transaction: bool,
    /// For MySQL alone. The server commits the transaction before it runs this.
    pub commits_implicitly: bool,
    /// For MySQL alone. It may run others that the text does not show, and those may commit.
    pub hides_statements: bool,
    /// For PostgreSQL alone.
    pub takes_snapshot: bool,
    /// It is an `INSERT`, an `UPDATE`, a `DELETE` or one of their kind.
    pub changes_rows: bool,
    /// For PostgreSQL alone. It may rename the session, or make the transaction read-only.
    pub changes_terms: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Token<'a> {
    Word(&'a [u8]),
    Semicolon,
    Open,
    Close,
    Other,
}

/// The start of one statement, which is long enough for `CREATE OR REPLACE FUNCTION`.
struct Head<'a> {
    tokens: [Token<'a>; 4],
    len: usize,
}

struct Lexer<'a> {
    rest: &'a [u8],
    syntax: Syntax,
}

/// PostgreSQL's statements that run without a snapshot.
const NO_SNAPSHOT: [&str; 15] = [
    "BEGIN",
    "CHECKPOINT",
    "FETCH",
    "LISTEN",
    "LOCK",
    "MOVE",
    "NOTIFY",
    "RELEASE",
    "RESET",
    "ROLLBACK",
    "SAVEPOINT",
    "SET",
    "SHOW",
    "START",
    "UNLISTEN",
];

/// MySQL's statements that always commit the transaction first.
const COMMIT_FIRST: [&str; 18] = [
    "ALTER",
    "BACKUP",
    "CACHE",
    "CHANGE",
    "CHECK",
    "FLUSH",
    "GRANT",
    "INSTALL",
    "LOCK",
    "OPTIMIZE",
    "RENAME",
    "REPAIR",
    "RESET",
    "REVOKE",
    "START",
    "STOP",
    "TRUNCATE",
    "UNINSTALL",
];

/// MySQL's statements that can run others only in a function or a trigger, which may not commit.
const NEVER_COMMIT: [&str; 11] = [
    "DELETE",
    "DO",
    "GET",
    "INSERT",
    "REPLACE",
    "SAVEPOINT",
    "SELECT",
    "SET",
    "SHOW",
    "UPDATE",
    "WITH",
];

pub fn effects(sql: &str, syntax: Syntax) -> Effects {
    let mut lexer = Lexer { rest: sql.as_bytes(), syntax };
    let (mut effects, mut head) = (Effects::default(), Head::new());
    // In the body of a routine or a trigger, `END` closes the body and not the transaction.
    let (mut in_body, mut depth, mut last) = (false, 0_usize, Token::Other);
    let mut sets_anything = false;
    loop {
        let token = lexer.next();
        match token {
            None | Some(Token::Semicolon) => {
                match in_body && head.is(0, &["END"]) {
                    true => in_body = false,
                    false => head.add_to(&mut effects, syntax),
                }
                in_body |= syntax == Syntax::Sqlite && head.creates_trigger();
                if token.is_none() {
                    effects.changes_terms |= sets_anything && mentions(sql, "application_name");
                    effects.hides_statements |=
                        syntax.is_mysql() && sets_anything && mentions(sql, "autocommit");
                    return effects;
                }
                (head, depth) = (Head::new(), 0);
            }
            Some(token) => {
                head.push(token);
                depth = (depth + usize::from(token == Token::Open))
                    .saturating_sub(usize::from(token == Token::Close));
                if head.is(0, &["SET", "RESET"]) {
                    effects.changes_terms |= token.is(&["ALL", "ONLY", "transaction_read_only"]);
                }
                effects.commits_implicitly |= syntax.is_mysql()
                    && head.is(0, &["SET"])
                    && token.is(&["autocommit"])
                    && lexer.is_before_assignment();
                // The server shows no sign of this write, beside a row's lock.
                effects.changes_rows |= token.is(&["pg_logical_emit_message"]);
                // The setting's name may be a parameter.
                effects.changes_terms |=
                    token.is(&["set_config"]) && !lexer.is_before_literal_argument();
                sets_anything |= token.is(&["set_config"]) || head.is(0, &["SET", "RESET"]);
                if depth == 0
                    && token.is(&["ATOMIC"])
                    && last.is(&["BEGIN"])
                    && head.creates_routine()
                {
                    head.add_to(&mut effects, syntax);
                    (head, in_body) = (Head::new(), true);
                }
            }
        }
        last = token.unwrap_or(Token::Other);
    }
}

/// Splits the store's own text into statements, and says of each whether it gives rows.
pub fn own_statements(sql: &str, syntax: Syntax) -> Vec<(&str, bool)> {
    let mut lexer = Lexer { rest: sql.as_bytes(), syntax };
    let (mut statements, mut start) = (Vec::new(), 0);
    let (mut head, mut is_returning) = (Head::new(), false);
    loop {
        let (token, end) = (lexer.next(), sql.len() - lexer.rest.len());
        match token {
            None | Some(Token::Semicolon) => {
                let is_query = head.is(0, &["SELECT", "SHOW", "WITH"]) || head.is(1, &["RECOVER"]);
                if head.len > 0 {
                    let text = &sql[start..end - usize::from(token.is_some())];
                    statements.push((text, is_query || is_returning));
                }
                if token.is_none() {
                    return statements;
                }
                (head, is_returning, start) = (Head::new(), false, end);
            }
            Some(token) => {
                head.push(token);
                is_returning |= token.is(&["RETURNING"]);
            }
        }
    }
}

fn mentions(sql: &str, word: &str) -> bool {
    sql.as_bytes().windows(word.len()).any(|part| part.eq_ignore_ascii_case(word.as_bytes()))
}

impl Syntax {
    fn is_mysql(self) -> bool {
        matches!(self, Self::MySql | Self::MySqlWithoutBackslashes)
    }
}

impl Token<'_> {
    fn is(self, words: &[&str]) -> bool {
        matches!(self, Self::Word(word) if words.iter().any(|it| word.eq_ignore_ascii_case(it.as_bytes())))
    }
}

impl<'a> Head<'a> {
    fn new() -> Self {
        Self { tokens: [Token::Semicolon; 4], len: 0 }
    }

    fn push(&mut self, token: Token<'a>) {
        if let Some(place) = self.tokens.get_mut(self.len) {
            *place = token;
        }
        self.len += 1;
    }

    fn is(&self, place: usize, words: &[&str]) -> bool {
        self.tokens[place].is(words)
    }

    fn add_to(&self, effects: &mut Effects, syntax: Syntax) {
        effects.ends_transaction |= self.ends_transaction(syntax);
        effects.takes_snapshot |= self.len > 0 && !self.is(0, &NO_SNAPSHOT);
        effects.changes_rows |= self.is(0, &["INSERT", "UPDATE", "DELETE", "MERGE", "REPLACE"]);
        if syntax.is_mysql() {
            effects.changes_rows |= self.is(0, &["LOAD"]);
            effects.commits_implicitly |= self.commits_implicitly();
            effects.hides_statements |= self.len > 0 && !self.is(0, &NEVER_COMMIT)
                || self.is(0, &["SET"]) && self.is(1, &["STATEMENT"]);
        }
    }

    fn commits_implicitly(&self) -> bool {
        let kind = if self.is(1, &["OR"]) { 3 } else { 1 };
        self.is(0, &COMMIT_FIRST)
            || self.is(0, &["CREATE", "DROP"]) && !self.is(kind, &["TEMPORARY", "PREPARE"])
            // Any other starts a compound statement.
            || self.is(0, &["BEGIN"]) && (self.len == 1 || self.is(1, &["WORK"]))
            || self.is(0, &["ANALYZE"]) && (1..3).any(|at| self.is(at, &["TABLE", "TABLES"]))
            || self.is(0, &["LOAD"]) && self.is(1, &["INDEX"])
            || self.is(0, &["SET"]) && self.is(1, &["PASSWORD", "DEFAULT"])
    }

    fn ends_transaction(&self, syntax: Syntax) -> bool {
        // SQLite allows `ROLLBACK TRANSACTION name TO`.
        let to_savepoint = (1..4).any(|place| self.is(place, &["TO"]));
        // Otherwise it prepares a statement whose name is `transaction`.
        let is_two_phase =
            self.is(1, &["TRANSACTION"]) && !self.is(2, &["AS"]) && self.tokens[2] != Token::Open;
        self.is(0, &["COMMIT"])
            || self.is(0, &["ROLLBACK"]) && !to_savepoint
            || match syntax {
                Syntax::MySql | Syntax::MySqlWithoutBackslashes => {
                    self.is(0, &["XA"]) && !self.is(1, &["RECOVER"])
                }
                Syntax::Sqlite => self.is(0, &["END"]),
                Syntax::Postgres | Syntax::PostgresWithBackslashes => {
                    self.is(0, &["END", "ABORT"]) || self.is(0, &["PREPARE"]) && is_two_phase
                }
            }
    }

    fn creates_routine(&self) -> bool {
        let kind = if self.is(1, &["OR"]) { 3 } else { 1 };
        self.is(0, &["CREATE"]) && self.is(kind, &["FUNCTION", "PROCEDURE"])
    }

    fn creates_trigger(&self) -> bool {
        let create = usize::from(self.is(0, &["EXPLAIN"]));
        let kind = create + 1 + usize::from(self.is(create + 1, &["TEMP", "TEMPORARY"]));
        self.is(create, &["CREATE"]) && self.is(kind, &["TRIGGER"])
    }
}

impl<'a> Lexer<'a> {
    fn next(&mut self) -> Option<Token<'a>> {
        self.skip_gaps();
        let first = *self.rest.first()?;
        if is_letter(first) {
            let word =
                self.take_while(|byte| is_letter(byte) || byte.is_ascii_digit() || byte == b'$');
            return Some(self.word_or_string(word));
        }
        self.skip(1);
        match (first, self.syntax) {
            (b';', _) => return Some(Token::Semicolon),
            (b'(', _) => return Some(Token::Open),
            (b')', _) => return Some(Token::Close),
            (b'\'' | b'"', Syntax::MySql) => self.skip_string(first, true),
            (b'\'', syntax) => self.skip_string(first, syntax == Syntax::PostgresWithBackslashes),
            (b'"', _) => self.skip_past(b"\""),
            (b'`', _) if !self.is_postgres() => self.skip_past(b"`"),
            // The name of a user's variable is no keyword. Two of these start that of a setting.
            (b'@', syntax) if syntax.is_mysql() && !self.eat(b"@") => {
                self.take_while(is_letter);
            }
            (b'[', Syntax::Sqlite) => self.skip_past(b"]"),
            (b'$', _) if self.is_postgres() => self.skip_dollar_quote(),
            _ => {}
        }
        Some(Token::Other)
    }

    /// In PostgreSQL, a letter before a quote can say how the string is read.
    fn word_or_string(&mut self, word: &'a [u8]) -> Token<'a> {
        let word = Token::Word(word);
        if !(self.is_postgres() && word.is(&["E", "B", "X"]) && self.eat(b"'")) {
            return word;
        }
        self.skip_string(b'\'', word.is(&["E"]));
        Token::Other
    }

    fn is_before_literal_argument(&self) -> bool {
        let inside = self.rest.trim_ascii_start().strip_prefix(b"(");
        inside.is_some_and(|inside| inside.trim_ascii_start().starts_with(b"'"))
    }

    fn is_before_assignment(&self) -> bool {
        matches!(self.rest.trim_ascii_start(), [b'=', ..] | [b':', b'=', ..])
    }

    /// Skips white space and comments.
    fn skip_gaps(&mut self) {
        loop {
            self.skip_spaces_and_line_comments();
            if self.syntax.is_mysql() && (self.eat(b"/*!") || self.eat(b"/*M!")) {
                // The server runs what follows the version.
                self.take_while(|byte| byte.is_ascii_digit());
            } else if self.eat(b"/*") {
                self.skip_block_comment();
            } else if !(self.syntax == Syntax::Sqlite && self.eat("\u{feff}".as_bytes())) {
                return;
            }
        }
    }

    /// True if it passed the end of a line.
    fn skip_spaces_and_line_comments(&mut self) -> bool {
        let line_ends: &[u8] = if self.is_postgres() { b"\n\r" } else { b"\n" };
        let mut passed_line_end = false;
        loop {
            let spaces = self.take_while(|byte| b" \t\n\r\x0b\x0c".contains(&byte));
            passed_line_end |= spaces.iter().any(|byte| line_ends.contains(byte));
            let is_comment = match self.syntax.is_mysql() {
                true => matches!(self.rest, [b'#', ..] | [b'-', b'-', 0..=b' ', ..]),
                false => self.rest.starts_with(b"--"),
            };
            if !is_comment {
                return passed_line_end;
            }
            self.take_while(|byte| !line_ends.contains(&byte));
        }
    }

    fn skip_block_comment(&mut self) {
        let mut depth = 1_usize;
        while depth > 0 && !self.rest.is_empty() {
            if self.eat(b"*/") {
                depth -= 1;
            } else if self.is_postgres() && self.eat(b"/*") {
                depth += 1;
            } else {
                self.skip(1);
            }
        }
    }

    /// Skips to the end of a string whose opening quote has been read.
    fn skip_string(&mut self, quote: u8, backslash_escapes: bool) {
        while !self.rest.is_empty() {
            if backslash_escapes && self.rest.starts_with(b"\\") {
                self.skip(2);
            } else if !self.eat(&[quote]) {
                self.skip(1);
            } else if !self.eat(&[quote]) {
                // In PostgreSQL a string goes on, under the same rules, after a line's end.
                if !(self.is_postgres() && self.skip_spaces_and_line_comments() && self.eat(b"'")) {
                    return;
                }
            }
        }
    }

    /// Skips `tag$ … $tag$`, if that follows the dollar sign that has been read.
    fn skip_dollar_quote(&mut self) {
        let is_in_tag = |byte: &&u8| is_letter(**byte) || byte.is_ascii_digit();
        let (tag, after) = self.rest.split_at(self.rest.iter().take_while(is_in_tag).count());
        if after.starts_with(b"$") && !tag.first().is_some_and(u8::is_ascii_digit) {
            self.skip(tag.len() + 1);
            self.skip_past(&[b"$", tag, b"$"].concat());
        }
    }

    fn skip_past(&mut self, end: &[u8]) {
        let found = self.rest.windows(end.len()).position(|part| part == end);
        self.skip(found.map_or(usize::MAX, |at| at + end.len()));
    }

    fn take_while(&mut self, is_taken: impl Fn(u8) -> bool) -> &'a [u8] {
        let count = self.rest.iter().take_while(|byte| is_taken(**byte)).count();
        let taken;
        (taken, self.rest) = self.rest.split_at(count);
        taken
    }

    fn eat(&mut self, start: &[u8]) -> bool {
        self.rest.strip_prefix(start).map(|rest| self.rest = rest).is_some()
    }

    fn skip(&mut self, count: usize) {
        self.rest = self.rest.get(count..).unwrap_or_default();
    }

    fn is_postgres(&self) -> bool {
        matches!(self.syntax, Syntax::Postgres | Syntax::PostgresWithBackslashes)
    }
}

fn is_letter(byte: u8) -> bool {
    byte.is_ascii_alphabetic() || byte == b'_' || !byte.is_ascii()
}
