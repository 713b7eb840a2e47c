//! The groups whose calls the SIP side sets up: those of the configuration, and those of the API.
//!
//! Each is stored as it is now, beside the table that it came from. So an edited file changes only
//! what the edit has changed, and a member that the API has removed stays out.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::{Mutex, watch};
use tracing::{error, info};

use super::error::Error;
use super::facilities::Facilities;
use super::readiness::Readiness;
use super::tag::{Precondition, Tag};
use crate::session::group::{with_secrets, without_secrets};
use crate::session::{Group, GroupBody, Invalid, Patch, uri};
use crate::store::{Changes, GroupRecord};

/// The groups as the SIP side sees them.
#[derive(Default)]
pub struct GroupSet {
    pub groups: ByName,
    /// The groups as they were stored when the node began to serve. Stored calls were set up by these.
    pub at_takeover: Arc<ByName>,
}

pub struct Groups {
    facilities: Arc<Facilities>,
    readiness: Arc<Readiness>,
    records: Mutex<Records>,
    /// `None` while the node does not serve.
    published: watch::Sender<Option<Arc<GroupSet>>>,
}

type Records = BTreeMap<Arc<str>, GroupRecord>;
type ByName = BTreeMap<Arc<str>, Arc<Group>>;

impl Groups {
    pub(super) fn new(facilities: Arc<Facilities>, readiness: Arc<Readiness>) -> Self {
        Self {
            facilities,
            readiness,
            records: Mutex::default(),
            published: watch::Sender::new(None),
        }
    }

    pub fn watch(&self) -> watch::Receiver<Option<Arc<GroupSet>>> {
        self.published.subscribe()
    }

    /// Goes on from the stored groups. `tables` is `None` if the node's configuration is an outdated one.
    pub(super) async fn take_over(
        &self,
        stored: Vec<(Arc<str>, GroupRecord)>,
        tables: Option<&[GroupBody]>,
    ) {
        let mut records = self.records.lock().await;
        *records = stored.into_iter().collect();
        let at_takeover = Arc::new(self.parse_all(&records).0);
        if let Some(tables) = tables {
            self.apply_tables(&mut records, tables).await;
        }
        self.publish(&records, at_takeover);
    }

    pub(super) fn stand_down(&self) {
        self.published.send_replace(None);
    }

    /// Applies what has changed in the configuration, on a node that serves.
    pub(super) async fn reload(&self, tables: &[GroupBody]) {
        let mut records = self.records.lock().await;
        if let Ok(set) = self.current() {
            self.apply_tables(&mut records, tables).await;
            self.publish(&records, set.at_takeover.clone());
        }
    }

    async fn apply_tables(&self, records: &mut Records, tables: &[GroupBody]) {
        let tables: BTreeMap<Arc<str>, &GroupBody> = tables
            .iter()
            .map(|table| (table.id.clone().unwrap_or_default(), table))
            .collect();
        let mut changes = Changes::default();
        let is_removed = |id: &Arc<str>, record: &mut GroupRecord| {
            record.table.is_some() && !tables.contains_key(id)
        };
        for (id, _) in records.extract_if(.., is_removed) {
            info!(group = &*id, "group removed");
            changes.group(&id, None);
        }
        for (id, table) in tables {
            let group = match records.get(&id) {
                Some(GroupRecord {
                    table: Some(before),
                    ..
                }) if before == table => continue,
                Some(GroupRecord {
                    table: Some(before),
                    group,
                }) => {
                    info!(group = &*id, "group edited");
                    let edited = group.with_edit(before, table);
                    // Where the edit does not go with what the API has done, the file wins.
                    if self.parse(&edited).is_ok() {
                        edited
                    } else {
                        table.clone()
                    }
                }
                _ => table.clone(),
            };
            let record = GroupRecord {
                table: Some(table.clone()),
                group,
            };
            changes.group(&id, Some(&record));
            records.insert(id, record);
        }
        // If the store refuses, the next start finds the same differences again.
        if let Err(cause) = self.facilities.store.commit(changes).await {
            error!(%cause, "the configuration's groups are in force, but not stored");
        }
    }

    fn publish(&self, records: &Records, at_takeover: Arc<ByName>) {
        let (groups, faults) = self.parse_all(records);
        for (id, cause) in faults {
            error!(group = &*id, %cause, "a stored group is left out");
        }
        self.published.send_replace(Some(Arc::new(GroupSet {
            groups,
            at_takeover,
        })));
    }

    /// Returns the groups that can be used, and what is wrong with the others.
    fn parse_all(&self, records: &Records) -> (ByName, Vec<(Arc<str>, Invalid)>) {
        let (mut groups, mut faults) = (BTreeMap::new(), Vec::new());
        for (id, record) in records {
            match self.parse(&record.group) {
                Ok(group) => _ = groups.insert(id.clone(), Arc::new(group)),
                Err(invalid) => faults.push((id.clone(), invalid)),
            }
        }
        (groups, faults)
    }

    fn parse(&self, body: &GroupBody) -> Result<Group, Invalid> {
        self.facilities
            .config
            .parse_group(body, &self.facilities.profiles.borrow())
    }

    fn current(&self) -> Result<Arc<GroupSet>, Error> {
        let set = self.published.borrow().clone();
        set.ok_or_else(|| {
            Error::Unavailable(
                self.readiness
                    .why_not_serving()
                    .unwrap_or("this relay is starting")
                    .into(),
            )
        })
    }

    /// In the order of their names.
    pub async fn list(&self) -> Result<Vec<GroupBody>, Error> {
        let (records, set) = (self.records.lock().await, self.current()?);
        Ok(set
            .groups
            .keys()
            .filter_map(|id| view(&records, &set, id))
            .collect())
    }

    pub async fn show(&self, id: &str) -> Result<GroupBody, Error> {
        view(&*self.records.lock().await, &*self.current()?, id).ok_or_else(|| missing(id))
    }

    /// Creates a group or replaces it. Says whether it is new, and shows it.
    pub async fn put(
        &self,
        id: &str,
        body: GroupBody,
        condition: &Precondition,
    ) -> Result<(bool, GroupBody), Error> {
        let mut records = self.records.lock().await;
        let earlier = view(&records, &*self.current()?, id);
        condition.check(|| earlier.as_ref().map(Tag::of_group))?;
        Ok((
            earlier.is_none(),
            self.replace(&mut records, id, body).await?,
        ))
    }

    pub async fn patch(
        &self,
        id: &str,
        patch: &Patch,
        condition: &Precondition,
    ) -> Result<GroupBody, Error> {
        let mut records = self.records.lock().await;
        let earlier = view(&records, &*self.current()?, id).ok_or_else(|| missing(id))?;
        condition.check(|| Some(Tag::of_group(&earlier)))?;
        self.replace(&mut records, id, patch.apply(&earlier)?).await
    }

    pub async fn delete(&self, id: &str, condition: &Precondition) -> Result<(), Error> {
        let (mut records, set) = (self.records.lock().await, self.current()?);
        let record = records.get(id).ok_or_else(|| missing(id))?;
        condition.check(|| view(&records, &set, id).as_ref().map(Tag::of_group))?;
        if record.table.is_some() {
            return Err(Error::Conflict(
                "the group is in the configuration, so remove it there".into(),
            ));
        }
        self.commit(&mut records, id.into(), None).await
    }

    async fn replace(
        &self,
        records: &mut Records,
        id: &str,
        mut body: GroupBody,
    ) -> Result<GroupBody, Error> {
        let set = self.current()?;
        let is_its_own = **body.id.get_or_insert_with(|| id.into()) == *id;
        Invalid::unless(is_its_own, "id", "differs from the group in the path")?;
        if let Some(earlier) = set.groups.get(id) {
            body = with_secrets(body, earlier);
        }
        let group = self.parse(&body)?;
        let mut others = set.groups.values().filter(|other| other.id != group.id);
        if let Some(other) = others.find(|other| uri::are_alike(&other.uri, &group.uri)) {
            return Err(Error::Conflict(format!("uri: group {:?} has it", other.id)));
        }
        let most = self.facilities.config.limits.calls;
        if records.len() >= most as usize && !records.contains_key(id) {
            return Err(Error::Unavailable(format!(
                "this relay has its {most} groups (limits.calls)"
            )));
        }
        let shown = without_secrets(body.clone(), &group);
        let table = records.get(id).and_then(|record| record.table.clone());
        self.commit(
            records,
            id.into(),
            Some((GroupRecord { table, group: body }, group)),
        )
        .await?;
        Ok(shown)
    }

    async fn commit(
        &self,
        records: &mut Records,
        id: Arc<str>,
        new: Option<(GroupRecord, Group)>,
    ) -> Result<(), Error> {
        let mut changes = Changes::default();
        changes.group(&id, new.as_ref().map(|(record, _)| record));
        self.facilities.store.commit(changes).await?;
        let set = self.current()?;
        let mut groups = set.groups.clone();
        match new {
            Some((record, group)) => {
                records.insert(id.clone(), record);
                groups.insert(id, Arc::new(group));
            }
            None => {
                records.remove(&id);
                groups.remove(&id);
            }
        }
        self.published.send_replace(Some(Arc::new(GroupSet {
            groups,
            at_takeover: set.at_takeover.clone(),
        })));
        Ok(())
    }
}

fn view(records: &Records, set: &GroupSet, id: &str) -> Option<GroupBody> {
    Some(without_secrets(
        records.get(id)?.group.clone(),
        set.groups.get(id)?,
    ))
}

fn missing(id: &str) -> Error {
    Error::NotFound(format!("there is no group {id:?}"))
}
