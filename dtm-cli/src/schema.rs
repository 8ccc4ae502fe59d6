//! `dtm schema`: dtm's own tables, as a migration.

use anyhow::Result;

use crate::args::Common;
use crate::databases::Kind;
use crate::exit::{Finding, Usage};
use crate::{print, typed};

/// With no `chosen` tables, it prints all.
pub fn print(common: &Common, server: &str, chosen: &[String]) -> Result<Finding> {
    let kind = Kind::of(typed::trim(server)).ok_or(Usage(
        "schema takes postgres, mysql, mariadb or sqlite, or such a database's URL",
    ))?;
    let mut tables = kind.schema();
    tables.retain(|name, _| chosen.is_empty() || chosen.iter().any(|it| name.contains(it)));
    if common.json {
        return print::json(&tables).map(|()| Finding::Fine);
    }
    let mut script = String::from(
        "-- dtm's own tables. Run this where the service's connections find their tables.\n",
    );
    for definition in tables.values() {
        script += &format!(
            "\n{};\n",
            definition.replace("; CREATE", ";\nCREATE").replace("; DO", ";\nDO")
        );
    }
    if kind != Kind::Sqlite {
        script += "\n-- Unless the service's user owns them, run these too, with its name for SERVICE_USER.\n";
        for name in tables.keys() {
            script +=
                &format!("-- GRANT SELECT, INSERT, UPDATE, DELETE ON {name} TO SERVICE_USER;\n");
        }
    }
    print::raw(&script).map(|()| Finding::Fine)
}
