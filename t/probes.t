#!/usr/bin/env perl

# A forced panic, and the heap: both need the module's probes feature.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $probes = $ENV{TEST_NGINX_PROBES} or die "TEST_NGINX_PROBES is not set: run this through scripts/test\n";
my $t      = SignedUrls::Nginx->new(module => $probes, expected => 'panicked')->key_pair(rsa => 'RSA');
my %rules  = (
    query               => 'cdn77, type: QUERY',
    path                => 'cdn77, type: PATH',
    cookie              => 'cdn77, type: COOKIE',
    chain               => 'fastly, fallback: { algorithm: cloudflare, secret: other-secret }',
    bound               => 'bunny-basic, bindClientIp: true',
    date                => 'alibaba, type: b',
    'cloudflare-waf'    => 'cloudflare-waf, ttl: 7200',
    'secure-link'       => 'secure-link, template: $secure_link_expires$uri$host $secret',
    azure               => 'azure, account: example',
    's3-version-2'      => 's3, versions: [2]',
    counted             => 'cloudflare, maxClients: 3, maxUses: 3',
    map { $_ => $_ } qw(akamai alibaba bunny cat cloudflare cloudflare-images edgecdnx fastly gcs google-cdn protectserve s3 uri-signing),
);
$t->write('policy.yaml' => join "\n", 'default: { algorithm: allow }', 'exceptions:',
    '  - { path: /cloudfront/, algorithm: cloudfront, keys: [{ name: k1, publicKeyFile: rsa.pem }] }',
    map {"  - { path: /$_/, pathFilter: '*.ts', keys: [{ name: k1, secret: 00112233445566778899aabbccddeeff }], algorithm: $rules{$_} }"} sort keys %rules);
$t->start(<<'END');
signed_urls_zone 1m state=state;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    location / { empty_gif; }
    location = /count { signed_urls_config policy.yaml; return 200 $signed_urls_probe_allocations; }
}
END

my @workers    = $t->workers;
my $connection = $t->connect;
is $connection->request('/probe/panic')->{code}, 500, 'a panic is answered with 500';
like $t->log, qr/\[crit\].* the check panicked/, 'and logged';
$t->verdict_is('/cloudflare/a.ts', 'missing', 'checking goes on');
is_deeply [$t->workers], \@workers, 'in the same worker';

sub allocations {
    my ($status, @request) = @_;
    my $before = $t->body('/count');
    my $got    = $t->request(@request)->{'x-status'};
    return $got eq $status ? $t->body('/count') - $before : "the status $got";
}

sub signed {
    my ($url, $cookie) = split /[\t\n]/, succeed($COMMAND, 'sign', '--config', $t->dir . '/policy.yaml', @_[1 .. $#_], $t->base . $_[0]);
    return ($url =~ s{^http://[^/]+}{}r, cookie => $cookie);
}

my %flags = (bound => [qw(--client-ip 127.0.0.1)], cloudfront => ['--private-key', $t->dir . '/rsa.key']);
for my $rule (sort 'cloudfront', keys %rules) {
    is allocations(valid => signed($_, @{ $flags{$rule} // [] })), 0, "no allocation for $_" for "/$rule/a/b.ts", "/$rule/a//b%20c.ts?x=1";
}
is allocations(valid => signed("/$_/a/b.ts", '--prefix', "/$_/a/", @{ $flags{$_} // [] })), 0, "nor for a prefix under $_" for qw(akamai bunny cloudfront google-cdn protectserve);
is allocations(valid => signed('/s3/a.ts?response-content-type=a%2Fb', '--header', 'X-Amz-A: b'), headers => ['X-Amz-A: b']), 0, 'nor for signed headers, in and out';
is allocations(open => '/other'), 0, 'nor for an open path';
my @entry = signed('/edgecdnx/a/b.ts', qw(--prefix /edgecdnx/a/));
is allocations(valid => '/edgecdnx/a/c.ts', cookie => cookie_of($t->request(@entry))), 0, 'nor for a session cookie';
cmp_ok allocations(valid => @entry), '>', 0, 'the counter counts: setting a cookie allocates';

$t->stop;
done_testing;
