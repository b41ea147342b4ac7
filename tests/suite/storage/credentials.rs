//! Where credentials come from, and what is said when they are missing or wrong.

use std::fs;

use backup::storage::{Location, StorageOptions};
use backup::{Error, ErrorKind};

use super::servers::Remote;
use super::{count_retries, names};

/// Opening makes no connection, and no storage comes out of it that could make one.
fn refusal(url: &str, variables: &[(&str, &str)]) -> Error {
    let mut options = StorageOptions::default();
    options.variables = variables
        .iter()
        .map(|&(name, value)| (name.into(), value.into()))
        .collect();
    Location::parse(url.as_ref())
        .unwrap()
        .open(&options)
        .err()
        .expect("it must not open")
}

#[test]
fn without_credentials_no_client_is_built_that_could_ask_the_metadata_service() {
    let account = ("AZURE_STORAGE_ACCOUNT_NAME", "account");
    let cases: [(&str, &[_]); 9] = [
        ("s3://b", &[]),
        (
            "s3://b",
            &[
                ("AWS_ACCESS_KEY_ID", ""),
                ("AWS_SECRET_ACCESS_KEY", " "),
                ("AWS_SESSION_TOKEN", "t"),
            ],
        ),
        ("s3://b", &[("AWS_ROLE_ARN", "role")]),
        ("s3://b", &[("AWS_WEB_IDENTITY_TOKEN_FILE", "token")]),
        (
            "s3://b",
            &[("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "/credentials")],
        ),
        ("az://b", &[account]),
        (
            "az://b",
            &[account, ("AZURE_CLIENT_ID", "c"), ("AZURE_TENANT_ID", "t")],
        ),
        (
            "az://b",
            &[
                account,
                ("AZURE_CLIENT_SECRET", "s"),
                ("AZURE_CREDENTIAL_TYPE", "managed_identity"),
            ],
        ),
        ("gs://b", &[]),
    ];
    for (url, variables) in cases {
        let error = refusal(url, variables);
        assert_eq!(error.kind(), ErrorKind::Denied, "{variables:?}");
        assert!(error.to_string().contains("no credentials"), "{error}");
    }
}

#[test]
fn bad_settings_are_explained_without_showing_secrets() {
    let keys = [
        ("AWS_ACCESS_KEY_ID", "id"),
        ("AWS_SECRET_ACCESS_KEY", "hunter2"),
    ];
    for (setting, expected) in [
        (("AWS_SECRET_ACCESS_KEY", ""), "lack AWS_SECRET_ACCESS_KEY"),
        (("AWS_ACCESS_KEY_ID", ""), "lack AWS_ACCESS_KEY_ID"),
        (("AWS_SESSION_TOKEN", "hunter2\nx"), "line break"),
        (("AWS_REGION", "eu west"), "region"),
        (
            ("AWS_ENDPOINT_URL", "http://127.0.0.1"),
            "AWS_ALLOW_HTTP=true",
        ),
        (("AWS_ENDPOINT_URL", "127.0.0.1:9000"), "endpoint"),
        (
            ("AWS_ENDPOINT_URL", "https://me:hunter2@127.0.0.1"),
            "endpoint",
        ),
        (("AWS_ALLOW_HTTP", "perhaps"), "true or false"),
        (("AWS_PROFILE", "absent"), "no AWS profile `absent`"),
        (("AWS_CA_BUNDLE", "/dev/null"), "certificate"),
    ] {
        let error = refusal("s3://b", &[keys[0], keys[1], setting]);
        let said = format!("{error:?}");
        assert!(
            error.kind() == ErrorKind::Invalid
                && said.contains(expected)
                && !said.contains("hunter2"),
            "{said}"
        );
    }
    assert!(refusal("az://b", &[]).to_string().contains("account"));
    assert_eq!(
        refusal("gs://b", &[("GOOGLE_APPLICATION_CREDENTIALS", "/dev/null")]).kind(),
        ErrorKind::Invalid
    );
}

#[test]
fn wrong_credentials_are_named_without_a_retry() {
    let cases = [
        (Remote::s3(), "AWS_SECRET_ACCESS_KEY"),
        (Remote::azure(), "AZURE_STORAGE_ACCOUNT_KEY"),
    ];
    for (remote, secret) in cases {
        let Some(mut remote) = remote else { continue };
        remote.set(secret, "d3Jvbmch");
        let retries = count_retries(&mut remote.options);
        let storage = remote.open();
        let calls = [
            storage.read("a", 0, 1).map(drop),
            storage.list("").map(drop),
            storage.write("a", b"a"),
            storage.remove("a"),
        ];
        for error in calls.map(Result::unwrap_err) {
            assert_eq!(error.kind(), ErrorKind::Denied, "{error}");
            assert!(
                error.to_string().contains("credentials")
                    && !error.to_string().contains("d3Jvbmch"),
                "{error}"
            );
        }
        assert_eq!(retries(), 0);
    }
}

#[test]
fn aws_profiles_are_read_and_variables_beat_them() {
    let Some(mut remote) = Remote::s3() else {
        return;
    };
    remote.open().write("config", b"x").unwrap();
    let (home, endpoint) = (remote.scratch.path().to_owned(), remote.endpoint("http"));
    fs::create_dir(home.join(".aws")).unwrap();
    let config = format!(
        "\u{feff}[default]\nendpoint_url={endpoint}\naws_secret_access_key = beaten\n\
         [profile wrong]\nendpoint_url = {endpoint}\naws_access_key_id = test-id\naws_secret_access_key = no\n\
         [profile  work]\n; remark\nservices = mine\naws_access_key_id = test-id\naws_secret_access_key = test-secret\n\
         [services mine]\ns3 =\n  endpoint_url = {endpoint}\n\
         [profile sso]\nsso_session = corp\n"
    );
    fs::write(home.join(".aws/config"), config.replace('\n', "\r\n")).unwrap();
    let credentials = "[default]\naws_access_key_id = test-id\naws_secret_access_key = test-secret";
    fs::write(home.join(".aws/credentials"), credentials).unwrap();
    remote.options.home = Some(home);
    remote
        .options
        .variables
        .retain(|name, _| name == "AWS_ALLOW_HTTP");
    // A storage is used only once it is known to point at this test's server.
    let list = |remote: &Remote| {
        let storage = Location::parse(remote.url.as_ref())?.open(&remote.options)?;
        assert_eq!(
            storage.location(),
            format!("s3://bucket/repo at {endpoint}")
        );
        storage
            .list("")
            .map(|files| files.len())
            .map_err(|error| error.context("listing"))
    };

    assert_eq!(list(&remote).unwrap(), 1);
    remote.set("AWS_PROFILE", "work");
    assert_eq!(list(&remote).unwrap(), 1);
    remote.set("AWS_PROFILE", "sso");
    assert!(
        list(&remote)
            .unwrap_err()
            .hint()
            .unwrap()
            .contains("export-credentials")
    );
    remote.set("AWS_PROFILE", "wrong");
    assert_eq!(list(&remote).unwrap_err().kind(), ErrorKind::Denied);
    remote.set("AWS_ACCESS_KEY_ID", "test-id");
    remote.set("AWS_SECRET_ACCESS_KEY", "test-secret\n");
    assert_eq!(list(&remote).unwrap(), 1);
}

#[test]
fn an_azure_connection_string_is_enough() {
    let Some(mut remote) = Remote::azure() else {
        return;
    };
    let mut take = |name| remote.options.variables.remove(name).unwrap();
    let [account, key, endpoint] = [
        "AZURE_STORAGE_ACCOUNT_NAME",
        "AZURE_STORAGE_ACCOUNT_KEY",
        "AZURE_STORAGE_ENDPOINT",
    ]
    .map(&mut take);
    remote.set(
        "AZURE_STORAGE_CONNECTION_STRING",
        format!("AccountName={account};AccountKey={key};BlobEndpoint={endpoint};"),
    );
    let storage = remote.open();
    assert_eq!(
        storage.location(),
        format!("az://bucket/repo at {endpoint}")
    );
    storage.write("config", b"x").unwrap();
    assert_eq!(names(&*storage, ""), ["config"]);
}

#[test]
fn https_needs_a_trusted_certificate() {
    let Some(mut remote) = Remote::s3_with_tls() else {
        return;
    };
    remote.open().write("config", b"x").unwrap();
    assert_eq!(remote.open().read("config", 0, 9).unwrap(), b"x");
    remote.options.variables.remove("AWS_CA_BUNDLE");
    let error = remote.open().read("config", 0, 9).unwrap_err();
    assert!(
        error.kind() == ErrorKind::Denied && error.to_string().contains("certificate"),
        "{error}"
    );
}
