package SignedUrls::Tenants;

# What the tests of tenants share. Their policies mostly have "tenant: $http_x_tenant", so that the
# same URL, host and token can be sent for any tenant.

use strict;
use warnings;

use Digest::SHA qw(sha256_hex);
use Exporter qw(import);

use SignedUrls::Leaks;

our @EXPORT = qw($TENANT_SERVER key_of key_files as_tenant jwt_of);

our $TENANT_SERVER = <<"END";
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    $SHOW
    add_header X-Key \$signed_urls_key always;
    add_header X-Tenant \$signed_urls_tenant always;
    location / { empty_gif; }
    location ~ \\.m3u8\$ { }
}
END

# A secret that suits every algorithm.
sub key_of { return sha256_hex("the key of $_[0]") }

# For write(): each of these files in keys/, with its own key.
sub key_files { my (@names) = @_; return map { ("keys/$_" => key_of($_) . "\n") } @names }

# A request for a tenant, from a target and other arguments of request().
sub as_tenant { my ($tenant, @request) = @_; return [@request, headers => ["X-Tenant: $tenant"]] }

# A link that is signed with the key in this file.
sub jwt_of {
    my ($file, @link) = @_;
    local $SignedUrls::Leaks::JWT_SECRET = key_of($file);
    return jwt(@link);
}

1;
