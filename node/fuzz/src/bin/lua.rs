//! The translation from Lua 5.1 to Luau, and the `#!` line. Scripts are compiled and never run.
#![no_main]

use std::cell::RefCell;

use slotwise_node::script::Cache;

/// A cache keeps every script, so it is replaced when it has this many.
const MAX_CACHED: usize = 1000;

const COMPILE_ERROR: &str = "Error compiling script (new function): user_script:";

/// How Luau's compiler starts the messages about its own limits.
const LUAU_LIMITS: [&str; 2] = ["Out of ", "Exceeded "];

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::default();
}

libfuzzer_sys::fuzz_target!(init: slotwise_fuzz::write_seeds(SEEDS), |source: &[u8]| {
    let loaded = CACHE.with_borrow_mut(|cache| {
        if cache.count() >= MAX_CACHED {
            *cache = Cache::default();
        }
        cache.load(source).map(drop)
    });
    if let Err(error) = loaded {
        check_error(source, &error.to_string());
    }
});

/// An error names a line of the source, and comes from the translator: Luau accepts its output.
fn check_error(source: &[u8], error: &str) {
    let Some(rest) = error.strip_prefix(COMPILE_ERROR) else {
        return assert!(source.starts_with(b"#!"), "{error}");
    };
    let (line, problem) = rest.split_once(": ").unwrap();
    let line_breaks = source.iter().filter(|byte| b"\r\n".contains(byte)).count();
    assert!((1..=line_breaks + 1).contains(&line.parse().unwrap()), "{error}");

    let is_translators = problem.contains(" near '") || problem.ends_with("syntax levels");
    let is_limit = LUAU_LIMITS.iter().any(|start| problem.starts_with(start));
    assert!(is_translators || is_limit, "Luau refused the translation: {error}");
}

const SEEDS: [&str; 10] = [
    "#!lua flags=no-writes,allow-oom\nreturn redis.call('get', KEYS[1])",
    "local a, b = 0x1F, .5e-3 return -a ^ b % 2 .. 'x' .. #ARGV, not a == nil or a <= 1e999",
    "if a then b() elseif c ~= true then d = false else do return end end",
    "for i = 1, 9, 2 do break end for k, v in pairs(t) do while v do v = v.next end end",
    "repeat local x = f{1, [2] = 3; y = 4,} until x; (g or h)'s':m(1)[2].z = nil",
    "local function f(a, ...) return arg.n, ... end function t.u:v(...) return arg[1] .. 1 end",
    "--[==[ long\ncomment ]==] -- short\r\nreturn [[\nlong]], \"\\a\\65\\\n\\x\\\"\", '\\255'",
    "return function(...) return function() return arg end end",
    // Luau gives these names a meaning in some places.
    "local continue, type, export, const = f while a do continue = 1 continue 'x' continue{} end",
    "type = typeof type 'x' export.type = declare const = class local t = a < b > (c)",
];
