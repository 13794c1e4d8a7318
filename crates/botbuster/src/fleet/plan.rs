//! Which worker should hold each partition. Every worker works this out alike, and a lease settles any dispute.

use std::collections::BTreeMap;

/// `workers` has the partitions that each prefers, and `holders` who holds each now. Shares differ by one at most.
/// Within that, a preference goes first, and then leaving a partition where it is.
pub fn plan(workers: &BTreeMap<u64, Vec<u32>>, holders: &[Option<u64>]) -> Vec<Option<u64>> {
    let (least, mut spare) = (holders.len() / workers.len().max(1), holders.len() % workers.len().max(1));
    let (mut planned, mut counts) = (vec![None; holders.len()], BTreeMap::<u64, usize>::new());
    let mut give = |partition: usize, worker: u64| {
        let count = counts.entry(worker).or_default();
        if planned.get(partition) == Some(&None) && (*count < least || *count == least && spare > 0) {
            spare -= usize::from(*count == least);
            (planned[partition], *count) = (Some(worker), *count + 1);
        }
    };
    for (&worker, preferred) in workers {
        preferred.iter().for_each(|&partition| give(partition as usize, worker));
    }
    for (partition, holder) in holders.iter().enumerate() {
        holder.iter().filter(|holder| workers.contains_key(holder)).for_each(|&holder| give(partition, holder));
    }
    for partition in 0..holders.len() {
        workers.keys().for_each(|&worker| give(partition, worker));
    }
    planned
}

#[test]
fn every_partition_has_a_worker_shares_are_even_and_a_plan_holds() {
    let mut holders = vec![None; 12];
    for count in [1, 2, 5, 13, 3] {
        let workers = (0..count).map(|worker| (worker, if worker == 1 { vec![1, 3] } else { Vec::new() })).collect();
        holders = plan(&workers, &holders);
        let shares: Vec<usize> =
            (0..count).map(|worker| holders.iter().filter(|&&one| one == Some(worker)).count()).collect();
        assert!(
            shares.iter().sum::<usize>() == 12 && shares.iter().all(|share| share.abs_diff(12 / count as usize) <= 1)
        );
        assert_eq!((holders[0], holders[1]), (Some(0), Some(1.min(count - 1))));
        assert_eq!(plan(&workers, &holders), holders);
    }
}
