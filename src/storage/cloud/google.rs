//! Settings for Google Cloud Storage.

use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey as Key};

use super::settings::{Bucket, Variables, allow_metadata, no_retries, printable, unusable};
use super::transport::Transport;
use crate::error::Result;
use crate::storage::StorageOptions;

/// Where `gcloud auth application-default login` leaves credentials.
const DEFAULT_CREDENTIALS: &str = ".config/gcloud/application_default_credentials.json";

pub fn bucket(name: &str, options: &StorageOptions) -> Result<Bucket> {
    let variables = Variables::new(options);
    let in_home = options
        .home
        .as_ref()
        .map(|home| home.join(DEFAULT_CREDENTIALS))
        .filter(|path| path.exists());
    let file = variables
        .get("GOOGLE_APPLICATION_CREDENTIALS")
        .or(in_home.as_ref().and_then(|path| path.to_str()));
    let token = variables
        .get("GOOGLE_BEARER_TOKEN")
        .map(|token| printable("the token", token))
        .transpose()?;
    let sources = [
        (Key::BearerToken, token),
        (
            Key::ServiceAccountKey,
            variables.get("GOOGLE_SERVICE_ACCOUNT_KEY"),
        ),
        (
            Key::ServiceAccount,
            variables.first(&["GOOGLE_SERVICE_ACCOUNT", "GOOGLE_SERVICE_ACCOUNT_PATH"]),
        ),
        (Key::ApplicationCredentials, file),
    ];
    let mut builder = GoogleCloudStorageBuilder::new();
    match sources
        .into_iter()
        .find_map(|(key, value)| Some((key, value?)))
    {
        Some((key, value)) => builder = builder.with_config(key, value),
        None => allow_metadata(
            options,
            "set GOOGLE_APPLICATION_CREDENTIALS to the file of a service account's key",
        )?,
    }
    let endpoint = variables.get("GOOGLE_BASE_URL");
    let server = endpoint
        .map(|url| variables.endpoint(url, "GOOGLE_ALLOW_HTTP"))
        .transpose()?;
    if let Some(server) = &server {
        builder = builder.with_config(Key::BaseUrl, server);
    }
    let store = builder
        .with_bucket_name(name)
        .with_client_options(variables.client_options("GOOGLE_ALLOW_HTTP")?)
        .with_retry(no_retries())
        .with_http_connector(Transport::new(options, &variables, None)?)
        .build()
        .map_err(unusable)?;
    Ok(Bucket {
        store: Box::new(store),
        server,
        is_minio: Default::default(),
    })
}
