#!/usr/bin/env perl

# The ready forms in the docs, with links from Laravel and from imgproxy's and Thumbor's libraries.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::MD5 qw(md5);
use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Page;
use SignedUrls::Sign;

my $base     = 'https://cdn.example.com';
my %policies = map { lc() => example('algorithms/custom.md', $_, 'yaml') } qw(Laravel imgproxy Thumbor);
$policies{relative}  = $policies{laravel} =~ s/\$base_url//r;
$policies{permanent} = "$policies{laravel}  requireExpiry: false\n";
$policies{gcore}     = sprintf 'default: { algorithm: secure-link, secretFile: secret, %s }',
    slurp("$ROOT/docs/algorithms/secure-link.md") =~ /stream's directory \| `(.*?)`/;
my %keys = ((map { $_ => 'base64:c2VjcmV0IG9mIHRoZSBhcHA=' } keys %policies), imgproxy => 'aabbccdd00ff');

my $t = SignedUrls::Nginx->new->write(map { ("$_/policy.yaml" => $policies{$_}, "$_/secret" => $keys{$_}) } keys %policies);
$t->start(join "\n", "signed_urls_base_url $base;", example('algorithms/custom.md', 'imgproxy', 'nginx'), map {
    "server { listen 127.0.0.1:%%PORT_$_%%; signed_urls_config $_/policy.yaml; location / { proxy_pass http://127.0.0.1:%%PORT_origin%%; } }"
} keys %policies);

sub check {
    my ($port, $link, $status, $name) = @_;
    local $Test::Builder::Level = $Test::Builder::Level + 1;
    return $t->verdict_is([$link =~ s{^\Q$base\E/?}{/}r, port => $port], $status, "$port: $name");
}

sub laravel { return succeed('php', "$ROOT/t/clients/laravel.php", $keys{laravel}, @_) }

my $end = time + 600;
for ([laravel => 'absolute'], [relative => 'relative']) {
    my ($port, $kind) = @$_;
    my $link = laravel($kind, $end, "my film \xe4\xb8\xad.mp4", 'user=a b', 'a=1');
    is check($port, $link, 'valid', 'an awkward name, and parameters')->{body}, '/files/my%20film%20%E4%B8%AD.mp4?a=1&user=a%20b', 'the token is removed';
    check($port, $link =~ s/user=a/user=b/r,    'bad_signature', 'another parameter');
    check($port, "$link&admin=1",               'bad_signature', 'one more parameter');
    check($port, $link =~ s/$end/$end + 1/er,   'bad_signature', 'a later time');
    check($port, $link =~ s/film/file/r,        'bad_signature', 'another file');
    check($port, laravel($kind, time - 60, 'a'), 'expired',      'expired');
    check($port, laravel($kind, 253_402_300_799, 'a'), 'valid',  'the year 9999');

    my $root = laravel($kind, $end, '/', 'a=1');
    check($port, $root,                      'valid',         'the root route');
    check($port, $root =~ s/a=1/a=2/r,       'bad_signature', 'the root route with another parameter');
    check($port, $root =~ s{/?\?}{/files?}r, 'bad_signature', "the root route's link for another path");
}
check(permanent => laravel('absolute', 0, '/'), 'valid', 'the root route with no end');
my $endless = laravel('absolute', 0, 'a');
check(laravel   => $endless,                                              'malformed',     'a link with no end');
check(permanent => $endless,                                              'valid',         'a link with no end');
check(permanent => laravel('absolute', $end, 'a') =~ s/expires=\d+&//r, 'bad_signature', 'the end cannot be cut off');
is succeed($COMMAND, 'sign', '--config', $t->dir . '/laravel/policy.yaml', '--expires', $end, "$base/files/a?a=1"),
    laravel('absolute', $end, 'a', 'a=1') . "\n", "sign writes Laravel's very link";

for my $server (qw(imgproxy thumbor)) {
    my $sign = sub { succeed("$TARGET/venv/bin/python", "$ROOT/t/clients/images.py", $server, $_[0], '73616c74', 'http://pics.test/my%20cat.png') };
    my $link = $sign->($keys{$server});
    is check($server, $link, 'valid', 'valid')->{body}, $link, 'the origin gets the whole link';
    check($server, $link =~ s/300(?=[x:]200)/900/r, 'bad_signature', 'another size');
    check($server, $sign->('00'),                   'bad_signature', 'wrong key');
    check($server, $link =~ s{^/[^/]+}{/unsafe}r,   'malformed',     'unsafe');
    check($server, '/a.png',                        'missing',       'no token');
}

my $token = '?md5=' . unpadded(md5("$end/videos/one/ $keys{gcore}")) . "&expires=$end";
check(gcore => "/videos/one/$_$token", 'valid',         $_) for qw(master.m3u8 segment-1.ts);
check(gcore => "/videos/$_$token",     'bad_signature', $_) for qw(one/360p/a.ts two/a.ts one a.ts);

$t->stop;
done_testing;
