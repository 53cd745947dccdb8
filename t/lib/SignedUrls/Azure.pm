package SignedUrls::Azure;

# Shared access signatures from Azure's own SDKs.

use strict;
use warnings;

use Exporter qw(import);
use JSON::PP qw(encode_json);

use SignedUrls::Nginx;
use SignedUrls::Sign;

our @EXPORT = qw($ACCOUNT_KEY sas named_sas);

our $ACCOUNT_KEY = base64(join '', map { chr(255 - 3 * $_) } 1 .. 64);

# Returns a target for each order, signed by the SDK for "python" or "node". An order's entry under that
# name has further options, as the SDK spells them.
sub sas {
    my ($sdk, @orders) = @_;
    my %defaults = (
        account => 'acme', key => $ACCOUNT_KEY, endpoint => 'https://cdn.example.com',
        kind => 'blob', container => 'media', name => 'a.txt', sp => 'r', expiry => time + 600,
    );
    local $ENV{NODE_PATH} = "$TARGET/clients/node_modules";
    my @client = $sdk eq 'python' ? ("$TARGET/venv/bin/python", "$ROOT/t/clients/azure_sas.py") : ('node', "$ROOT/t/clients/azure_sas.cjs");
    my @links  = split /\n/, succeed({ input => join '', map { encode_json({ %defaults, %$_ }) . "\n" } @orders }, @client);
    die "$sdk made too few links\n" if @links != @orders;
    return map {s{^https://[^/]+}{}r} @links;
}

# Works like sas, with names for the orders and the targets.
sub named_sas {
    my ($sdk, %orders) = @_;
    my %targets;
    @targets{ keys %orders } = sas($sdk, values %orders);
    return %targets;
}

1;
