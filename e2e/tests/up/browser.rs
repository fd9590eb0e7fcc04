//! Headless Chromium, driven by WebDriver.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use slotwise_e2e::{Port, eventually, eventually_some, http, run, spawn};

/// The last two keep it to loopback.
const FLAGS: [&str; 7] = [
    "--headless",
    "--no-sandbox",
    "--disable-dev-shm-usage",
    "--window-size=1280,1090",
    "--disable-background-networking",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    driver: Child,
    port: Port,
    /// The start of each path.
    session: String,
}

impl Browser {
    pub fn open(url: &str) -> Self {
        let (port, mut driver) = (Port::reserve(), Command::new("chromedriver"));
        let driver = spawn(driver.arg(format!("--port={}", port.number())).stdout(Stdio::null()));
        let mut browser = Self { driver, port, session: "/session".into() };
        eventually("chromedriver listens", || browser.request("GET /status", "").is_ok());
        let wanted = json!({"goog:chromeOptions": {"args": FLAGS}, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let session = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session += &format!("/{}", session["sessionId"].as_str().unwrap());
        browser.post("/url", json!({"url": url}));
        browser
    }

    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// Waits for the text of the elements to have `expected` in it.
    #[track_caller]
    pub fn expect(&self, selector: &str, expected: &str) {
        let text = format!(
            "[...document.querySelectorAll({selector:?})].map(it => it.textContent).join()"
        );
        eventually_some(&format!("{selector} has {expected:?}"), || {
            self.evaluate(&text).as_str()?.find(expected)
        });
    }

    pub fn click(&self, selector: &str) {
        let found = self.post("/element", json!({"using": "css selector", "value": selector}));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("/element/{id}/click"), json!({}));
    }

    /// The errors that the page has logged.
    pub fn complaints(&self) -> Value {
        self.post("/se/log", json!({"type": "browser"}))
    }

    /// Saves the page as target/tmp/dashboard/`name`.png, for a person to look at.
    pub fn photograph(&self, name: &str) {
        let (_, body) = self.request(&format!("GET {}/screenshot", self.session), "").unwrap();
        let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join("dashboard");
        fs::create_dir_all(&dir).unwrap();
        fs::write(
            dir.join(name),
            serde_json::from_str::<Value>(&body).unwrap()["value"].as_str().unwrap(),
        )
        .unwrap();
        let decode = format!("base64 -d {name} >{name}.png && rm {name}");
        run(Command::new("sh").current_dir(dir).args(["-c", &decode])).success();
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        let (status, body) =
            self.request(&format!("POST {}{path}", self.session), &body.to_string()).unwrap();
        assert_eq!(status, 200, "{body}");
        serde_json::from_str::<Value>(&body).unwrap()["value"].take()
    }

    fn request(&self, request: &str, body: &str) -> std::io::Result<(u16, String)> {
        http(self.port.number(), "127.0.0.1", request, body)
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let script =
                json!({"script": "return document.body.innerText", "args": []}).to_string();
            println!(
                "--- the page\n{:?}",
                self.request(&format!("POST {}/execute/sync", self.session), &script)
            );
        }
        _ = self.request(&format!("DELETE {}", self.session), "");
        _ = self.driver.kill().and_then(|()| self.driver.wait());
    }
}
