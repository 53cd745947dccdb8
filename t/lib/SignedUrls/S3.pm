package SignedUrls::S3;

# Presigned URLs from AWS's own SDKs, with made-up credentials. Neither opens a connection.

use strict;
use warnings;

use Exporter qw(import);
use JSON::PP qw(encode_json);

use SignedUrls::Nginx;

our @EXPORT = qw(presign);

my %SDKS = (boto3 => ["$TARGET/venv/bin/python", "$ROOT/t/clients/s3.py"], js => ['node', "$ROOT/t/clients/s3.cjs"]);

# Returns a request for each order. An order's keys with a capital are the operation's parameters.
sub presign {
    my ($sdk, @orders) = @_;
    local %ENV = (
        (map { $_ => $ENV{$_} } grep { !/^AWS_/ } keys %ENV),
        AWS_EC2_METADATA_DISABLED => 'true', AWS_CONFIG_FILE => '/dev/null', AWS_SHARED_CREDENTIALS_FILE => '/dev/null',
        NODE_PATH => "$TARGET/clients/node_modules",
    );
    my $input = '';
    for my $order (@orders) {
        my %order = (
            endpoint => 'http://s3.example.com', region => 'eu-west-1', style => 'path', id => 'AKIDEXAMPLE', secret => 'right-secret',
            method => 'GET', ttl => 600, Bucket => 'media', Key => 'a.txt', %$order,
        );
        $input .= encode_json({ %order, params => { %order{ grep {/^[A-Z]/} keys %order } } }) . "\n";
    }
    my @links = split /\n/, succeed({ input => $input }, @{ $SDKS{$sdk} });
    return map {
        my ($host, $target) = $links[$_] =~ m{^http://([^/]+)(.*)};
        [$target, host => $host, method => $orders[$_]{method}];
    } 0 .. $#orders;
}

1;
