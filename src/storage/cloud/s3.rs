//! Settings for S3, from variables and from the profiles of the AWS command line.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::PathBuf;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};

use super::settings::{Bucket, Variables, allow_metadata, label, no_retries, printable, unusable};
use super::transport::Transport;
use crate::error::{Error, Result};
use crate::storage::StorageOptions;
use crate::text::{MAX_TEXT_BYTES, decode, escape, escape_path};

/// Variables that `object_store` knows by the same name.
const PASSED_ON: [&str; 13] = [
    "AWS_VIRTUAL_HOSTED_STYLE_REQUEST",
    "AWS_UNSIGNED_PAYLOAD",
    "AWS_CHECKSUM_ALGORITHM",
    "AWS_REQUEST_PAYER",
    "AWS_SERVER_SIDE_ENCRYPTION",
    "AWS_SSE_KMS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_ROLE_SESSION_NAME",
    "AWS_ENDPOINT_URL_STS",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE",
];
/// Keys of a profile that gets its credentials in a way that only the AWS command line knows.
const INDIRECT: [&str; 4] = [
    "role_arn",
    "credential_process",
    "sso_session",
    "sso_start_url",
];

pub fn bucket(name: &str, options: &StorageOptions) -> Result<Bucket> {
    let variables = Variables::new(options);
    let profile = Profile::load(&variables, options)?;
    let mut builder = with_credentials(AmazonS3Builder::new(), &variables, &profile, options)?
        .with_bucket_name(name)
        .with_client_options(variables.client_options("AWS_ALLOW_HTTP")?)
        .with_retry(no_retries())
        .with_config(Key::DisableBulkDelete, "true");
    for variable in PASSED_ON {
        if let Some(value) = variables.get(variable) {
            builder = builder.with_config(
                variable.to_ascii_lowercase().parse().map_err(unusable)?,
                value,
            );
        }
    }
    if let Some(region) = variables
        .first(&["AWS_REGION", "AWS_DEFAULT_REGION"])
        .or(profile.get("region"))
    {
        builder = builder.with_region(label("the region", region)?);
    }
    let endpoint = variables.first(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]);
    let endpoint = endpoint
        .or(profile.get("s3.endpoint_url"))
        .or(profile.get("endpoint_url"));
    let server = endpoint
        .map(|url| variables.endpoint(url, "AWS_ALLOW_HTTP"))
        .transpose()?;
    if let Some(server) = &server {
        builder = builder.with_endpoint(server);
    }
    let transport = Transport::new(
        options,
        &variables,
        variables.get("AWS_CA_BUNDLE").or(profile.get("ca_bundle")),
    )?;
    let is_minio = transport.is_minio.clone();
    let store = builder
        .with_http_connector(transport)
        .build()
        .map_err(unusable)?;
    Ok(Bucket {
        store: Box::new(store),
        server,
        is_minio,
    })
}

fn with_credentials(
    builder: AmazonS3Builder,
    variables: &Variables,
    profile: &Profile,
    options: &StorageOptions,
) -> Result<AmazonS3Builder> {
    let names = [
        "AWS_ACCESS_KEY_ID",
        "AWS_SECRET_ACCESS_KEY",
        "AWS_SESSION_TOKEN",
    ];
    // The three values belong together, so they all come from one place.
    let mut found = names.map(|name| variables.get(name));
    if found[..2] == [None, None] {
        if variables
            .get("AWS_WEB_IDENTITY_TOKEN_FILE")
            .and(variables.get("AWS_ROLE_ARN"))
            .is_some()
        {
            return Ok(builder);
        }
        if let Some(key) = INDIRECT.iter().find(|key| profile.get(key).is_some()) {
            return Err(Error::invalid(format!(
                "the AWS profile uses `{key}`, which is not supported"
            ))
            .with_hint("run `eval \"$(aws configure export-credentials --format env)\"` first"));
        }
        found = names.map(|name| profile.get(&name.to_ascii_lowercase()));
    }
    match found {
        [Some(id), Some(secret), token] => {
            let builder = builder
                .with_access_key_id(printable("the access key", id)?)
                .with_secret_access_key(secret);
            Ok(match token {
                Some(token) => builder.with_token(printable("the session token", token)?),
                None => builder,
            })
        }
        [None, None, _] => {
            allow_metadata(
                options,
                "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE",
            )?;
            Ok(builder)
        }
        [id, ..] => Err(Error::invalid(format!(
            "the credentials lack {}",
            names[usize::from(id.is_some())]
        ))),
    }
}

/// The keys of one profile. One that is nested under `s3 =` is called `s3.key`.
struct Profile(BTreeMap<String, String>);

impl Profile {
    fn load(variables: &Variables, options: &StorageOptions) -> Result<Self> {
        let chosen = variables.first(&["AWS_PROFILE", "AWS_DEFAULT_PROFILE"]);
        let name = chosen.unwrap_or("default");
        let read = |variable, usual: &str| {
            let in_home = || options.home.as_ref().map(|home| home.join(usual));
            variables
                .get(variable)
                .map(PathBuf::from)
                .or_else(in_home)
                .map_or(Ok(String::new()), read_if_present)
        };
        let config = read("AWS_CONFIG_FILE", ".aws/config")?;
        let credentials = read("AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials")?;
        let sections = [
            section(&config, name).filter(|_| name == "default"),
            section(&config, &format!("profile {name}")),
            section(&credentials, name),
        ];
        if name != "default" && sections.iter().all(Option::is_none) {
            return Err(Error::invalid(format!(
                "there is no AWS profile `{}`",
                escape(name.as_bytes())
            ))
            .with_hint("check AWS_PROFILE, ~/.aws/config and ~/.aws/credentials"));
        }
        let mut profile = Self(sections.into_iter().flatten().flatten().collect());
        let services = profile
            .get("services")
            .and_then(|name| section(&config, &format!("services {name}")));
        profile.0.extend(services.into_iter().flatten());
        Ok(profile)
    }

    fn get(&self, key: &str) -> Option<&str> {
        self.0.get(key).map(String::as_str)
    }
}

fn read_if_present(path: PathBuf) -> Result<String> {
    let mut bytes = Vec::new();
    let what = || format!("cannot read {}", escape_path(&path));
    match std::fs::File::open(&path)
        .and_then(|file| file.take(MAX_TEXT_BYTES as u64 + 1).read_to_end(&mut bytes))
    {
        Err(cause)
            if matches!(
                cause.kind(),
                io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
            ) =>
        {
            Ok(String::new())
        }
        Err(cause) => Err(Error::io(what(), cause)),
        Ok(_) => Ok(String::from_utf8_lossy(
            &decode(&bytes).map_err(|error| error.context(what()))?,
        )
        .into_owned()),
    }
}

/// The keys under `[title]` in an INI file, if it has that section.
fn section(text: &str, title: &str) -> Option<Vec<(String, String)>> {
    let (mut keys, mut inside) = (None::<Vec<_>>, false);
    // A key without a value, and how far it is indented.
    let mut group: Option<(String, usize)> = None;
    for line in text
        .lines()
        .filter(|line| !line.trim_start().starts_with(['#', ';']))
    {
        let indent = line.len() - line.trim_start().len();
        if let Some((found, _)) = line
            .trim()
            .strip_prefix('[')
            .and_then(|rest| rest.split_once(']'))
        {
            inside = found
                .replace('"', "")
                .split_whitespace()
                .eq(title.split_whitespace());
            group = None;
            if inside {
                keys.get_or_insert_default();
            }
        } else if let Some((key, value)) = line.split_once('=').filter(|_| inside) {
            let (key, value) = (key.trim().to_ascii_lowercase(), value.trim().to_owned());
            group = group.filter(|(_, outer)| indent > *outer);
            match &group {
                Some((group, _)) => keys
                    .get_or_insert_default()
                    .push((format!("{group}.{key}"), value)),
                None if value.is_empty() => group = Some((key, indent)),
                None => keys.get_or_insert_default().push((key, value)),
            }
        }
    }
    keys
}
