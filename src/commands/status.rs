//! `csdfs status`.

use anyhow::{Context, Result, anyhow};
use libfs::Client;
use protocol::cluster::status::Stage;

use crate::cli::output::Output;
use crate::status::Status;

/// Prints the status. It fails afterwards if the runtime is a node that has yet to join its
/// cluster.
pub fn run(client: &Client, json: bool, out: &mut Output) -> Result<()> {
    let joining = if json {
        let text = client.status_json().context("cannot get the status")?;
        let status = serde_json::from_str::<Status>(&text).ok();
        out.line(text).map(|()| status.and_then(|status| status.cluster))?
    } else {
        let status = Status::of(client)?;
        out.text(&status).map(|()| status.cluster)?
    };
    match joining.filter(|cluster| cluster.state == Stage::Joining) {
        Some(cluster) => Err(anyhow!(
            "the node has yet to join its cluster: {}",
            cluster.reason.as_deref().unwrap_or("starting")
        )),
        None => Ok(()),
    }
}
