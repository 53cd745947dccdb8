package SignedUrls::S3;

# Presigned URLs from AWS's own SDKs, with made-up credentials. Neither opens a connection.
# A signer in Perl makes the forms that only other SDKs write.

use strict;
use warnings;

use Digest::SHA qw(hmac_sha256 hmac_sha256_hex sha256_hex);
use Exporter qw(import);
use JSON::PP qw(encode_json);
use List::Util qw(pairs uniq);
use POSIX qw(strftime);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

our @EXPORT = qw(presign sigv4_put changed with refused_for);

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

# The target of a PUT to s3.example.com. "headers" and "query" are lists of names and values. With
# "unsorted", X-Amz-SignedHeaders keeps the order of "headers", as in AWS's PHP SDK.
sub sigv4_put {
    my %link = (secret => 'right-secret', region => 'eu-west-1', date => time, payload => 'UNSIGNED-PAYLOAD', headers => [], query => [], @_);
    my @headers = pairs host => 's3.example.com', @{ $link{headers} };
    my %values;
    push @{ $values{ lc $_->[0] } }, join ' ', split ' ', $_->[1] for @headers;
    my @names = sort keys %values;
    my $date  = strftime '%Y%m%dT%H%M%SZ', gmtime $link{date};
    my @scope = (substr($date, 0, 8), $link{region}, 's3', 'aws4_request');
    my @query = map { [map { escape($_) } @$_] } pairs @{ $link{query} },
        'X-Amz-Algorithm' => 'AWS4-HMAC-SHA256', 'X-Amz-Credential' => join('/', 'AKIDEXAMPLE', @scope), 'X-Amz-Date' => $date,
        'X-Amz-Expires' => 600, 'X-Amz-SignedHeaders' => join ';', $link{unsorted} ? uniq(map { lc $_->[0] } @headers) : @names;
    my $query   = join '&', map {"$_->[0]=$_->[1]"} sort { $a->[0] cmp $b->[0] || $a->[1] cmp $b->[1] } @query;
    my $request = join "\n", 'PUT', '/media/a.txt', $query, (map { "$_:" . join ',', @{ $values{$_} } } @names), '', join(';', @names), $link{payload};
    my $key     = "AWS4$link{secret}";
    $key = hmac_sha256($_, $key) for @scope;
    return "/media/a.txt?$query&X-Amz-Signature=" . hmac_sha256_hex(join("\n", 'AWS4-HMAC-SHA256', $date, join('/', @scope), sha256_hex($request)), $key);
}

# The same request, with its target changed by $edit in $_, and more options.
sub changed {
    my ($request, $edit, @more) = @_;
    local $_ = $request->[0];
    $edit->() or die "nothing changed in $_\n";
    return [$_, @$request[1 .. $#$request], @more];
}

sub with { my ($request, @more) = @_; return [@$request, @more] }

sub refused_for {
    my ($t, $request, $status, $reason) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    my $seen = length $t->log;
    $t->request(@$request);
    return like substr($t->log, $seen), qr/refused: $status \([^)]*\Q$reason/, "$status: $reason";
}

1;
