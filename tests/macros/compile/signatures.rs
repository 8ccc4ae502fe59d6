use txn::transactional;

#[transactional]
async fn cannot_report_an_abort() -> Result<(), std::fmt::Error> {
    Ok(())
}

struct Order;

#[transactional(retries = 1)]
async fn cannot_repeat_its_argument(_order: Order) -> Result<(), txn::Error> {
    Ok(())
}

fn main() {}
