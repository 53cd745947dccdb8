#!/usr/bin/env perl

# Every signature that nginx sends to a bucket is the one that botocore computes.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256_hex);
use JSON::PP qw(encode_json);
use Test::More;

use SignedUrls::Bucket;
use SignedUrls::Nginx;
use SignedUrls::Sync ();

my $SECRET = 'made/up+secret/key';
my $t      = start_stand_in(with_snippet(SignedUrls::Nginx->new(main => 'master_process off; env FAKETIME_TIMESTAMP_FILE; env FAKETIME_NO_CACHE; env FAKETIME_DONT_FAKE_MONOTONIC;')));
$t->{wrapper} = [SignedUrls::Sync::fake_clock('TZ=UTC', 'FAKETIME_TIMESTAMP_FILE=' . $t->dir . '/clock', 'FAKETIME_NO_CACHE=1', 'FAKETIME_DONT_FAKE_MONOTONIC=1')];
$t->write(
    clock         => '2030-12-31 23:59:59',
    credentials   => encode_json({ Version => 1, AccessKeyId => 'ASIAEXAMPLE', SecretAccessKey => $SECRET, SessionToken => 'made/up+token==' }),
    proxy         => 'include snippets/signed-urls-bucket.conf; proxy_pass http://127.0.0.1:%%PORT_bucket%%$signed_urls_bucket_path;',
    'policy.yaml' => <<"END");
default: { algorithm: allow }
buckets:
  hosted:
    url: https://media.store.test:443
    region: eu-west-1
    keys: [{ name: AKIDEXAMPLE, secret: "$SECRET" }, { name: AKIDUNUSED, secret: another-secret-key }]
    methods: [GET, PUT, DELETE]
  prefixed: { url: "http://store.test:9000/media/a%20prefix/", credentialsFile: credentials }
END
$t->start(<<'END');
proxy_cache_path cache keys_zone=cache:1m;
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    merge_slashes off;
    signed_urls_bucket hosted;
    location / { include proxy; }
    location /cached/ { include proxy; proxy_cache cache; }
    location /role/ { signed_urls_bucket prefixed; rewrite ^/role(/.*) $1 break; include proxy; }
}
END

my %HOSTED   = (origin => 'https://media.store.test', id => 'AKIDEXAMPLE', region => 'eu-west-1', prefix => '');
my %PREFIXED = (origin => 'http://store.test:9000', id => 'ASIAEXAMPLE', region => 'us-east-1', prefix => '/media/a prefix', token => 'made/up+token==');
my @cases;

# Makes a request, and notes what botocore is to sign for it. Nothing in that is taken from nginx.
sub expect {
    my ($name, $path, %case) = @_;
    %case = (%HOSTED, method => 'GET', date => '20301231T235959Z', payload => sha256_hex(''), request => [], %case);
    $t->request((($case{location} // '') . link_to($path)) =~ s/\?.*//r, method => $case{method}, @{ $case{request} });
    my %headers = ('X-Amz-Date' => $case{date}, 'X-Amz-Content-SHA256' => $case{payload}, $case{token} ? ('X-Amz-Security-Token' => $case{token}) : ());
    return push @cases, { %case, name => $name, sent => bucket_requests($t), headers => \%headers, secret => $SECRET, pathHex => unpack 'H*', "$case{prefix}$path" };
}

for my $name (@AWKWARD_NAMES, join '', map {chr} grep { $_ != ord '\\' } 1 .. 9, 11 .. 255) {
    my $shown = length $name > 50 ? 'every byte' : $name;
    expect("$shown, with the bucket in the host", "/$name");
    expect("$shown, with a prefix and a session token", "/$name", %PREFIXED, location => '/role');
}
expect('HEAD', '/a', method => 'HEAD');
expect('HEAD through a cache', '/cached/a', request => [method => 'HEAD']);
expect('a range and a condition', '/a', request => [headers => ['Range: bytes=0-0', 'If-None-Match: "2"']]);
expect($_, '/a', method => $_, payload => 'UNSIGNED-PAYLOAD', request => [body => 'x']) for qw(PUT DELETE);
replace_file($t, clock => '2031-01-01 00:00:00');
expect('after midnight', '/a', date => '20310101T000000Z');
expect('after midnight, with a session token', '/a', %PREFIXED, location => '/role', date => '20310101T000000Z');

my @signed = split /\n/, run_boto('sigv4.py', join '', map { encode_json({ %$_, sent => undef }) . "\n" } @cases);
for my $case (@cases) {
    my ($path, $authorization) = split ' ', shift @signed, 2;
    my %expected = (line => "$case->{method} $path", host => $case->{origin} =~ s{.*//}{}r, authorization => $authorization,
        map { (lc, $case->{headers}{$_}) } keys %{ $case->{headers} });
    my %sent = %{ $case->{sent} }{ grep { !/^(range|if-|content-)/ } keys %{ $case->{sent} } };
    is_deeply \%sent, \%expected, $case->{name};
}
$t->stop;
done_testing;
