use super::*;
use crate::store::containers::arbitrary_element;

fn owned<'a>(elements: impl Iterator<Item = Element<'a>>) -> Vec<Vec<u8>> {
    elements.map(|element| element.to_vec()).collect()
}

fn change(list: &mut List, model: &mut Vec<Vec<u8>>, limits: &FlatLimits, rng: &mut fastrand::Rng) {
    let universe = if rng.bool() { 4 } else { 1000 };
    let element = arbitrary_element(rng, universe);
    let end = if rng.bool() { End::Left } else { End::Right };
    let index = rng.usize(..=model.len());
    // The model is reversed if need be, so that `end` is its start, and restored afterwards.
    let turn = |model: &mut Vec<_>| (end == End::Right).then(|| model.reverse());
    match rng.u8(..100) {
        0..60 => {
            list.push(end, &element, limits);
            model.insert(if end == End::Left { 0 } else { model.len() }, element);
        }
        60..75 => {
            list.insert(index, &element, limits);
            model.insert(index, element);
        }
        75..85 if index < model.len() => {
            list.set(index, &element, limits);
            model[index] = element;
        }
        85..87 => {
            let limit = [1, 3, usize::MAX][rng.usize(..3)];
            turn(model);
            let found: Vec<_> = (0..model.len()).filter(|&at| model[at] == element).collect();
            assert_eq!(Vec::from_iter(list.distances(&element, end, usize::MAX)), found);
            assert_eq!(list.remove_equal(&element, end, limit), found.len().min(limit));
            found.iter().take(limit).rev().for_each(|&at| _ = model.remove(at));
            turn(model);
        }
        _ => {
            let count = if rng.u8(..150) == 0 { index } else { index.min(1) };
            list.remove_end(end, count);
            model.drain(if end == End::Left { 0..count } else { model.len() - count..model.len() });
        }
    }
}

#[test]
fn a_list_and_its_earlier_clones_behave_as_vectors() {
    for seed in 0..16 {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let limits = FlatLimits::arbitrary(&mut rng);
        let (mut list, mut model) = (List::default(), Vec::new());
        let mut clones = Vec::new();
        for step in 1..=4000_u32 {
            change(&mut list, &mut model, &limits, &mut rng);
            assert_eq!(list.len(), model.len());
            let index = rng.usize(..=model.len());
            assert_eq!(list.get(index).as_deref(), model.get(index).map(Vec::as_slice));
            if step.is_power_of_two() || step % 1000 == 0 {
                clones.push((list.clone(), model.clone()));
            }
        }
        for (list, model) in clones {
            assert_eq!(owned(list.iter()), model);
            assert!(owned(list.iter_from_end(End::Right)).iter().eq(model.iter().rev()));
        }
    }
}

#[test]
fn a_list_is_flat_again_at_half_the_limit() {
    let (mut list, limits) = (List::default(), FlatLimits { list_size: 10, ..Default::default() });
    (0..11).for_each(|_| list.push(End::Right, b"x", &limits));
    list.remove_end(End::Left, 5);
    assert_eq!(list.encoding(), "quicklist");
    list.pop(End::Right, |_| ());
    assert_eq!((list.encoding(), owned(list.iter())), ("listpack", vec![b"x".to_vec(); 5]));
}

#[test]
fn a_long_queue_comes_out_as_it_went_in_and_can_be_used_again() {
    let mut list = List::default();
    for (push, pop) in [(End::Left, End::Right), (End::Right, End::Left)] {
        for job in 0..5000 {
            list.push(push, format!("job:{job}").as_bytes(), &FlatLimits::default());
        }
        for job in 0..5000 {
            assert_eq!(list.pop(pop, <[u8]>::to_vec), Some(format!("job:{job}").into()));
        }
        assert!(list.is_empty() && list.memory_usage() < 100);
    }
}
