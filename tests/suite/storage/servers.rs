//! Real servers on loopback, each behind a [`Proxy`], with static credentials.
//!
//! Each constructor skips the test, and gives `None`, if its server is not installed.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use backup::storage::{Location, Storage, StorageOptions};
use tempfile::TempDir;

use super::proxy::Proxy;
use crate::support::skip::{Remedy, skip};

/// Where `.ci/install-servers` puts what Debian does not have.
const INSTALLED: &str = "/opt/backup-test-servers/bin";
const AZURE_KEY: &str = "test-key";
const AZURE_KEY_BASE64: &str = "dGVzdC1rZXk=";

/// A place for a repository on a running server. Dropping it ends the server and removes its files.
pub struct Remote {
    /// For `--repo` or [`Location::parse`]. Nothing is there yet. Any longer path is a place too.
    pub url: String,
    pub options: StorageOptions,
    pub proxy: Proxy,
    /// Where the server keeps the repository's files, except for Azure. S3 does not notice changes
    /// made here.
    pub files: PathBuf,
    _server: Server,
    pub scratch: TempDir,
}

impl Remote {
    /// `rclone serve s3`.
    pub fn s3() -> Option<Self> {
        let mut remote = Self::rclone(
            scratch(),
            &["--auth-key", "test-id,test-secret"],
            Proxy::http,
        )?;
        remote.use_s3("http");
        remote.set("AWS_ALLOW_HTTP", "true");
        Some(remote)
    }

    /// S3 with a certificate that only `AWS_CA_BUNDLE` vouches for. Its proxy is raw.
    pub fn s3_with_tls() -> Option<Self> {
        let scratch = scratch();
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem \
                       -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        run(Command::new(find("openssl")?)
            .args(request.split_whitespace())
            .current_dir(&scratch));
        let arguments = [
            "--auth-key",
            "test-id,test-secret",
            "--cert",
            "cert.pem",
            "--key",
            "key.pem",
        ];
        let mut remote = Self::rclone(scratch, &arguments, Proxy::raw)?;
        remote.use_s3("https");
        remote.set(
            "AWS_CA_BUNDLE",
            remote.scratch.path().join("cert.pem").display().to_string(),
        );
        Some(remote)
    }

    /// Not Google's server: its XML interface is near enough to S3's for rclone to stand in,
    /// unauthenticated.
    pub fn google_stand_in() -> Option<Self> {
        let mut remote = Self::rclone(scratch(), &[], Proxy::http)?;
        remote.url = "gs://bucket/repo".to_owned();
        remote.set("GOOGLE_BASE_URL", remote.endpoint("http"));
        remote.set("GOOGLE_ALLOW_HTTP", "true");
        remote.set("GOOGLE_BEARER_TOKEN", "test-token");
        Some(remote)
    }

    /// Azurite.
    pub fn azure() -> Option<Self> {
        // It signs the request that creates the container.
        find("openssl")?;
        let (scratch, mut command) = (scratch(), Command::new(find_for_cloud("azurite-blob")?));
        command.args([
            "--blobHost",
            "127.0.0.1",
            "--blobPort",
            "0",
            "--inMemoryPersistence",
            "--silent",
        ]);
        command.args(["--disableTelemetry", "--skipApiVersionCheck"]);
        command.env("AZURITE_ACCOUNTS", format!("account:{AZURE_KEY_BASE64}"));
        let server =
            Server::start(&mut command, scratch.path(), "listens on http://127.0.0.1:").unwrap();
        create_container(server.port);
        let mut remote = Self::new(
            "az://bucket/repo",
            Proxy::http(server.port),
            server,
            scratch,
        );
        remote.set("AZURE_STORAGE_ACCOUNT_NAME", "account");
        remote.set("AZURE_STORAGE_ACCOUNT_KEY", AZURE_KEY_BASE64);
        remote.set(
            "AZURE_STORAGE_ENDPOINT",
            remote.endpoint("http") + "/account",
        );
        remote.set("AZURE_ALLOW_HTTP", "true");
        Some(remote)
    }

    /// OpenSSH's `sshd`. Its proxy is raw.
    pub fn sftp() -> Option<Self> {
        Self::sftp_with("")
    }

    /// `sshd` with options for its SFTP server, whose home is the scratch folder.
    pub fn sftp_with(server_options: &str) -> Option<Self> {
        let (sshd, ssh, keygen, scratch) =
            (find("sshd")?, find("ssh")?, find("ssh-keygen")?, scratch());
        let folder = scratch.path().display().to_string();
        let write = |name: &str, text: String| fs::write(scratch.path().join(name), text).unwrap();
        for key in ["host_key", "user_key"] {
            run(Command::new(&keygen)
                .args(["-q", "-t", "ed25519", "-N", "", "-f", key])
                .current_dir(&scratch));
        }
        write(
            "sshd_config",
            format!(
                "ListenAddress 127.0.0.1\nHostKey {folder}/host_key\nAuthorizedKeysFile {folder}/user_key.pub\n\
                 AuthenticationMethods publickey\nStrictModes no\nPidFile none\n\
                 Subsystem sftp internal-sftp -d {folder} {server_options}\n"
            ),
        );
        // Only root's sshd needs this folder, and only root can make it.
        let _ = fs::create_dir_all("/run/sshd");
        // It cannot pick a port itself, and another test may take the one found free.
        let start = |_| {
            let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))
                .unwrap()
                .local_addr()
                .unwrap()
                .port();
            let mut command = Command::new(&sshd);
            command.args([
                "-D",
                "-e",
                "-f",
                &format!("{folder}/sshd_config"),
                "-p",
                &port.to_string(),
            ]);
            Server::start(
                &mut command,
                scratch.path(),
                "Server listening on 127.0.0.1 port ",
            )
        };
        let server = (0..3)
            .map(start)
            .find_map(Result::ok)
            .unwrap_or_else(|| start(3).unwrap());

        write(
            "known_hosts",
            format!(
                "test {}",
                fs::read_to_string(scratch.path().join("host_key.pub")).unwrap()
            ),
        );
        write(
            "ssh_config",
            format!(
                "HostName 127.0.0.1\nHostKeyAlias test\nUserKnownHostsFile {folder}/known_hosts\nBatchMode yes\n\
                 IdentityFile {folder}/user_key\nIdentitiesOnly yes\nIdentityAgent none\n"
            ),
        );
        let wrapper = scratch.path().join("bin/ssh");
        fs::create_dir(scratch.path().join("bin")).unwrap();
        // Another process writes it: a file open for writing during a fork elsewhere cannot be run.
        let script = format!(
            "#!/bin/sh\nexec {} -F {folder}/ssh_config \"$@\"\n",
            ssh.display()
        );
        run(Command::new("sh")
            .args(["-c", "printf %s \"$0\" > \"$1\"", &script])
            .arg(&wrapper));
        fs::set_permissions(&wrapper, fs::Permissions::from_mode(0o755)).unwrap();

        let proxy = Proxy::raw(server.port);
        let url = format!("sftp://127.0.0.1:{}{folder}/data/bucket/repo", proxy.port);
        let mut remote = Self::new(&url, proxy, server, scratch);
        remote.options.ssh_command = vec![wrapper.into()];
        Some(remote)
    }

    pub fn open(&self) -> Arc<dyn Storage> {
        self.open_at(&self.url)
    }

    pub fn open_at(&self, url: &str) -> Arc<dyn Storage> {
        Location::parse(url.as_ref())
            .unwrap()
            .open(&self.options)
            .unwrap()
    }

    /// What a child `backup` process needs to reach [`url`](Self::url), `PATH` included.
    pub fn environment(&self) -> Vec<(String, OsString)> {
        let mut path = self.scratch.path().join("bin:").into_os_string();
        path.push(std::env::var_os("PATH").unwrap_or_default());
        let variables = self
            .options
            .variables
            .iter()
            .map(|(name, value)| (name.clone(), value.into()));
        variables.chain([("PATH".to_owned(), path)]).collect()
    }

    /// A second way to an HTTP server, with faults and counts of its own.
    pub fn another_proxy(&self) -> Proxy {
        self.proxy.sibling(self._server.port)
    }

    pub fn set(&mut self, variable: &str, value: impl Into<String>) {
        self.options
            .variables
            .insert(variable.to_owned(), value.into());
    }

    pub fn endpoint(&self, scheme: &str) -> String {
        format!("{scheme}://127.0.0.1:{}", self.proxy.port)
    }

    fn new(url: &str, proxy: Proxy, server: Server, scratch: TempDir) -> Self {
        let files = scratch.path().join("data/bucket/repo");
        Self {
            url: url.to_owned(),
            options: StorageOptions::default(),
            proxy,
            files,
            _server: server,
            scratch,
        }
    }

    fn rclone(scratch: TempDir, arguments: &[&str], proxy: fn(u16) -> Proxy) -> Option<Self> {
        let mut command = Command::new(find_for_cloud("rclone")?);
        fs::create_dir_all(scratch.path().join("data/bucket")).unwrap();
        command.args([
            "serve",
            "s3",
            "data",
            "--addr",
            "127.0.0.1:0",
            "--config",
            "",
            "--cache-dir",
            "cache",
        ]);
        // Its clean-up of empty folders races with writes to them.
        command.arg("--no-cleanup").args(arguments);
        let server = Server::start(&mut command, scratch.path(), "://127.0.0.1:").unwrap();
        Some(Self::new(
            "s3://bucket/repo",
            proxy(server.port),
            server,
            scratch,
        ))
    }

    fn use_s3(&mut self, scheme: &str) {
        self.set("AWS_ENDPOINT_URL", self.endpoint(scheme));
        self.set("AWS_ACCESS_KEY_ID", "test-id");
        self.set("AWS_SECRET_ACCESS_KEY", "test-secret");
    }
}

struct Server {
    process: Child,
    port: u16,
}

impl Server {
    /// Waits until the server prints `announcement` and its port. The error is what it printed
    /// instead.
    fn start(command: &mut Command, folder: &Path, announcement: &str) -> Result<Self, String> {
        let log = File::create(folder.join("log")).unwrap();
        command
            .current_dir(folder)
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log);
        let mut server = Self {
            process: command.spawn().unwrap(),
            port: 0,
        };
        let started = Instant::now();
        loop {
            let log = fs::read_to_string(folder.join("log")).unwrap();
            let rest = log.split_once(announcement).map(|(_, rest)| rest);
            if let Some((port, _)) =
                rest.and_then(|rest| rest.split_once(|c: char| !c.is_ascii_digit()))
            {
                server.port = port.parse().unwrap();
                return Ok(server);
            }
            if server.process.try_wait().unwrap().is_some()
                || started.elapsed() > Duration::from_secs(120)
            {
                return Err(log);
            }
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}

fn scratch() -> TempDir {
    tempfile::tempdir().unwrap()
}

fn run(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {output:?}");
    output.stdout
}

fn find(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders = [INSTALLED.into(), "/usr/sbin".into()]
        .into_iter()
        .chain(std::env::split_paths(&path));
    let found = folders
        .map(|folder| folder.join(program))
        .find(|path| path.is_file());
    if found.is_none() {
        skip(program, Remedy::InstallServers);
    }
    found
}

fn find_for_cloud(program: &str) -> Option<PathBuf> {
    if cfg!(feature = "cloud") {
        return find(program);
    }
    skip("the `cloud` feature", Remedy::DefaultFeatures);
    None
}

/// The library never creates a container, so this signs the one request by hand.
fn create_container(port: u16) {
    let date = jiff::fmt::rfc2822::DateTimePrinter::new()
        .timestamp_to_rfc9110_string(&jiff::Timestamp::now());
    let headers = format!("x-ms-date:{}\nx-ms-version:2023-11-03\n", date.unwrap());
    let signed = format!(
        "PUT{}{headers}/account/account/bucket\nrestype:container",
        "\n".repeat(12)
    );
    let sign = "printf %s \"$0\" | openssl dgst -sha256 -hmac \"$1\" -binary | openssl base64";
    let signature = String::from_utf8(run(
        Command::new("sh").args(["-c", sign, &signed, AZURE_KEY])
    ))
    .unwrap();
    let request = format!(
        "PUT /account/bucket?restype=container HTTP/1.1\nHost: 127.0.0.1:{port}\nConnection: close\n{headers}\
         Content-Length: 0\nAuthorization: SharedKey account:{signature}\n"
    );
    let (mut server, mut reply) = (
        TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap(),
        String::new(),
    );
    server
        .write_all(request.replace('\n', "\r\n").as_bytes())
        .unwrap();
    server.read_to_string(&mut reply).unwrap();
    assert!(reply.starts_with("HTTP/1.1 201"), "{reply}");
}
