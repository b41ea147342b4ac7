//! The services whose listings are documented to show every write that has been confirmed.

use reqwest::Url;

const CONSISTENT_DOMAINS: [&str; 7] = [
    "blob.core.windows.net",
    "blob.core.chinacloudapi.cn",
    "blob.core.usgovcloudapi.net",
    "storage.googleapis.com",
    "r2.cloudflarestorage.com",
    "backblazeb2.com",
    "wasabisys.com",
];

pub fn has_current_listings(endpoint: &str) -> bool {
    let Some(host) = Url::parse(endpoint)
        .ok()
        .and_then(|url| url.host_str().map(str::to_owned))
    else {
        return false;
    };
    is_amazon_s3(&host) || CONSISTENT_DOMAINS.iter().any(|domain| is_in(&host, domain))
}

fn is_in(host: &str, domain: &str) -> bool {
    host.strip_suffix(domain)
        .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// Amazon's domain also names its customers' own machines and load balancers, which may run
/// anything.
fn is_amazon_s3(host: &str) -> bool {
    let is_amazon = is_in(host, "amazonaws.com") || is_in(host, "amazonaws.com.cn");
    let names_s3 = host
        .split('.')
        .any(|label| label == "s3" || label.starts_with("s3-"));
    let is_rented = host
        .split('.')
        .any(|label| label == "elb" || label.starts_with("compute"));
    is_amazon && names_s3 && !is_rented
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_large_stores_are_trusted() {
        for host in [
            "s3.eu-west-1.amazonaws.com",
            "me.blob.core.windows.net",
            "storage.googleapis.com",
        ] {
            assert!(has_current_listings(&format!("https://{host}")), "{host}");
        }
        let others = [
            "127.0.0.1:9000",
            "s3.example.org",
            "notwasabisys.com",
            "s3-1.eu-west-1.elb.amazonaws.com",
        ];
        for host in others {
            assert!(!has_current_listings(&format!("https://{host}")), "{host}");
        }
    }
}
