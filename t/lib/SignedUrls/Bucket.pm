package SignedUrls::Bucket;

# What the tests of private buckets share: the snippet, links, a stand-in bucket and AWS's Python SDK.

use strict;
use warnings;

use Carp qw(croak);
use Exporter qw(import);

use SignedUrls::Nginx;
use SignedUrls::Sign;

our @EXPORT = qw($PROTECTION @AWKWARD_NAMES with_snippet link_to start_stand_in bucket_requests run_boto replace_file);

our $PROTECTION = 'algorithm: cloudflare, secret: right-secret';
# The names are in UTF-8.
our @AWKWARD_NAMES = ('a b', 'a+b', '100%', 'a%20b', 'a?acl', 'a#b', "caf\xC3\xA9 \xE6\x98\xA0", 'x//y', q{!$&'()*,:;=@[]~});

# Installs the snippet as it is shipped, but for the certificates that it trusts, which become tls.crt.
sub with_snippet {
    my ($t, @hosts) = @_;
    succeed(qw(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -addext),
        'subjectAltName=' . join(',', map {"DNS:$_"} 'store.test', @hosts), '-keyout', $t->dir . '/tls.key', '-out', $t->dir . '/tls.crt');
    my $snippet = slurp("$ROOT/nginx-conf/snippets/signed-urls-bucket.conf");
    $snippet =~ s{ /etc/ssl/certs/ca-certificates.crt;}{ tls.crt;} or croak 'the snippet names no certificates';
    return $t->write('snippets/signed-urls-bucket.conf' => $snippet);
}

# Returns a link under $PROTECTION for a decoded path.
sub link_to {
    my ($path, @options) = @_;
    return cloudflare(path => escape($path) =~ s{%2F}{/}gr, @options);
}

# Starts t/clients/bucket.pl on %%PORT_bucket%%.
sub start_stand_in {
    my ($t) = @_;
    spawn($^X, "$ROOT/t/clients/bucket.pl", $t->port('bucket'), $t->dir . '/bucket.log');
    wait_for('the bucket', sub { -e $t->dir . '/bucket.log' });
    return $t;
}

# Returns the requests that the stand-in has received since the last call. Each is a hash of its
# headers in lower case, with its request line as "line".
sub bucket_requests {
    my ($t) = @_;
    my @heads = split /\r\n\r\n/, slurp($t->dir . '/bucket.log');
    $t->write('bucket.log' => '');
    return map { +{ line => /^(.*) HTTP/, map { /^(.+?): (.*)/ ? (lc $1 => $2) : () } split /\r\n/ } } @heads;
}

# Runs a script in t/clients, which is given its credentials and must look for no others.
sub run_boto {
    my ($script, $input, @arguments) = @_;
    local %ENV = (
        (map { $_ => $ENV{$_} } grep { !/^AWS_/ } keys %ENV),
        AWS_EC2_METADATA_DISABLED => 'true', AWS_CONFIG_FILE => '/dev/null', AWS_SHARED_CREDENTIALS_FILE => '/dev/null',
    );
    return succeed({ input => $input }, "$TARGET/venv/bin/python", "$ROOT/t/clients/$script", @arguments);
}

# Replaces a file by renaming another onto it.
sub replace_file {
    my ($t, $name, $text) = @_;
    rename $t->write("$name.new" => $text)->dir . "/$name.new", $t->dir . "/$name" or croak "$name: $!";
    return;
}

1;
