//! Settings for Azure Blob Storage.

use object_store::azure::{AzureConfigKey as Key, MicrosoftAzureBuilder};

use super::settings::{Bucket, Variables, allow_metadata, label, no_retries, printable, unusable};
use super::transport::Transport;
use crate::error::{Error, Result};
use crate::storage::StorageOptions;

pub fn bucket(container: &str, options: &StorageOptions) -> Result<Bucket> {
    let variables = Variables::new(options);
    let connection = variables
        .get("AZURE_STORAGE_CONNECTION_STRING")
        .unwrap_or_default();
    let part = |key: &str| {
        let mut parts = connection
            .split(';')
            .filter_map(|part| part.trim().split_once('='));
        parts
            .find(|(name, value)| name.eq_ignore_ascii_case(key) && !value.is_empty())
            .map(|(_, value)| value)
    };
    let account = variables
        .first(&["AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT"])
        .or(part("AccountName"));
    let account = account.ok_or_else(|| {
        Error::invalid("no storage account is named")
            .with_hint("set AZURE_STORAGE_ACCOUNT_NAME or AZURE_STORAGE_CONNECTION_STRING")
    })?;
    let account = label("the storage account", account)?;
    let usual = format!(
        "https://{account}.blob.{}",
        part("EndpointSuffix").unwrap_or("core.windows.net")
    );
    let endpoint = variables
        .get("AZURE_STORAGE_ENDPOINT")
        .or(part("BlobEndpoint"))
        .unwrap_or(&usual);
    let server = variables.endpoint(endpoint, "AZURE_ALLOW_HTTP")?;

    let key = variables
        .first(&["AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_KEY"])
        .or(part("AccountKey"));
    let signature = variables
        .get("AZURE_STORAGE_SAS_TOKEN")
        .or(part("SharedAccessSignature"));
    let client = variables.get("AZURE_CLIENT_ID");
    let mut builder = MicrosoftAzureBuilder::new();
    // Naming the kind of credentials keeps `object_store` from choosing one.
    let kind = if let Some(key) = key {
        builder = builder.with_access_key(key);
        "access_key"
    } else if let Some(signature) = signature {
        builder = builder.with_config(Key::SasKey, signature);
        "sas_token"
    } else if let Some(token) = variables.get("AZURE_STORAGE_TOKEN") {
        builder = builder.with_bearer_token_authorization(printable("the token", token)?);
        "bearer_token"
    } else if let (Some(tenant), Some(_)) = (variables.get("AZURE_TENANT_ID"), client) {
        builder = builder.with_tenant_id(label("the tenant", tenant)?);
        if let Some(host) = variables.get("AZURE_AUTHORITY_HOST") {
            builder = builder.with_authority_host(variables.endpoint(host, "AZURE_ALLOW_HTTP")?);
        }
        match (
            variables.get("AZURE_CLIENT_SECRET"),
            variables.get("AZURE_FEDERATED_TOKEN_FILE"),
        ) {
            (Some(secret), _) => {
                builder = builder.with_client_secret(secret);
                "client_secret"
            }
            (None, Some(file)) => {
                builder = builder.with_federated_token_file(file);
                "workload_identity"
            }
            (None, None) => managed_identity(options)?,
        }
    } else {
        managed_identity(options)?
    };
    if let Some(client) = client {
        builder = builder.with_client_id(client);
    }
    let store = builder
        .with_config(Key::CredentialType, kind)
        .with_account(account)
        .with_container_name(container)
        .with_endpoint(server.clone())
        .with_client_options(variables.client_options("AZURE_ALLOW_HTTP")?)
        .with_retry(no_retries())
        .with_http_connector(Transport::new(options, &variables, None)?)
        .build()
        .map_err(unusable)?;
    Ok(Bucket {
        store: Box::new(store),
        server: Some(server),
        is_minio: Default::default(),
    })
}

fn managed_identity(options: &StorageOptions) -> Result<&'static str> {
    allow_metadata(
        options,
        "set AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN",
    )?;
    Ok("managed_identity")
}
