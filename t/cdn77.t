#!/usr/bin/env perl

# The cdn77 algorithm: QUERY, PATH and COOKIE.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END')->start(<<'END');
default: { algorithm: cdn77, type: path, secret: right-secret }
exceptions:
  - { path: /query, algorithm: cdn77, type: QUERY, secret: right-secret }
  - { path: /renamed, algorithm: cdn77, type: QUERY, queryParamName: t, secret: right-secret }
  - { path: /cookie, algorithm: cdn77, type: COOKIE, secret: right-secret }
  - { path: /crumbs, algorithm: cdn77, type: COOKIE, cookieTokenField: h, cookieExpiryField: e, secret: right-secret }
  - { path: /bound-query, algorithm: cdn77, type: QUERY, bindClientIp: true, secret: right-secret }
  - { path: /bound-path, algorithm: cdn77, type: PATH, bindClientIp: true, secret: right-secret }
END
server {
    listen 127.0.0.1:%%PORT%%;
    set_real_ip_from 127.0.0.1;
    signed_urls_config policy.yaml;
}
END

sub cookies {
    my %link = (names => [qw(token expiry)], link_defaults(@_));
    my $hash = cdn77_hash($link{scope} // $link{path}, %link);
    return [$link{sent_path}, cookie => "$link{names}[0]=$hash; $link{names}[1]=$link{sent_expires}"];
}

$t->basics(QUERY          => '/query/a/file',   \&cdn77_query);
$t->basics(queryParamName => '/renamed/a/file', sub { cdn77_query(@_) =~ s/secure=/t=/r });
$t->basics(PATH           => '/video/a/file',   \&cdn77_path);
$t->basics(COOKIE         => '/cookie/a/file',  \&cookies);
$t->basics('cookie names' => '/crumbs/a/file',  sub { cookies(@_, names => [qw(h e)]) });

my $forever = cdn77_query(path => '/query/a/file', expires => '') =~ s/,$//r;
is $t->verdict_is($forever, 'valid', 'QUERY with no expiry')->{'x-expires'}, undef, 'has none';
$t->verdict_is(cdn77_path(path => '/video/a/file', expires => '') =~ s/,//r, 'valid', 'PATH with no expiry');
$t->verdict_is(cdn77_query(path => '/query/a/file') =~ s/,\d+//r, 'bad_signature', 'an expiry cannot be dropped');
$t->verdict_is(cdn77_query(path => '/query/a/file', expires => 999_999_999), 'malformed', 'nine digits');
$t->verdict_is(cdn77_query(path => '/query/a/file') =~ s/==,/%3D%3D%2C/r, 'valid', 'an encoded QUERY token');
$t->verdict_is(cdn77_path(path => '/video/a/file') =~ s/==,/%3d%3d%2c/r,  'valid', 'an encoded PATH token');
$t->verdict_is(cdn77_path(path => '/video/a/file') =~ s/==,/,/r,          'valid', 'an unpadded PATH token');

my $deep = join '', map {"/$_"} 1 .. 40;
$t->serve('/video/a/b/c/file', '/video/ab/file', '/top', "$deep/file", '/my video/x/file');
$t->verdict_is(cdn77_path(path => '/video/a/b/c/file', scope => '/video/a'), 'valid',         'a directory covers those below');
$t->verdict_is(cdn77_path(path => '/video/ab/file',    scope => '/video/a'), 'bad_signature', 'but not a longer name');
$t->verdict_is(cdn77_path(path => '/top'), 'valid', 'the scope / covers a top-level file');
$t->verdict_is(cdn77_path(path => $_, scope => '/'), 'bad_signature', "but not $_")
    for '/video/a/file', '//video/a/file', '/video%2Fa%2Ffile', '/%2Fvideo/a/file';
$t->verdict_is(cdn77_path(path => '/video/a/file', scope => ''), 'bad_signature', 'nor does an empty scope');
for ([32, 'valid'], [33, 'bad_signature'], [40, 'valid']) {
    my ($level, $status) = @$_;
    $t->verdict_is(cdn77_path(path => "$deep/file", scope => join '', map {"/$_"} 1 .. $level), $status, "level $level of 40");
}
$t->verdict_is(cdn77_path(path => '/my%20video/x/file', scope => $_), 'valid', "the scope $_") for '/my video', '/my%20video';
$t->verdict_is(cdn77_path(path => '/query/a/file'), 'missing', 'a path token is no token under a QUERY rule');

$t->verdict_is(cookies(path => '/cookie/a/file', scope => '/cookie'), 'valid', 'a cookie for a directory');
$t->serve('/cookie/b');
$t->verdict_is(cookies(path => $_->[0], scope => '/cookie/b'), $_->[1], "the format cannot tell the directory /cookie/b from a file: $_->[0]")
    for ['/cookie/b', 'valid'], ['/cookie/bc', 'bad_signature'], ['/cookie/', 'bad_signature'];
my $good  = cookies(path => '/cookie/a/file')->[2];
my $stale = cookies(path => '/cookie/a/file', expires => time - 9)->[2];
$t->verdict_is(['/cookie/a/file', cookie => "$stale; a=b; $good"], 'valid', 'a stale pair ahead of a good one');
$t->verdict_is(['/cookie/a/file', headers => [map {"Cookie: $_"} reverse split /; /, $good]], 'valid', 'one header each');
$t->verdict_is(['/cookie/a/file', cookie => 'token=x'], 'malformed', 'a cookie that is no hash');

$t->serve('/bound-query/file', '/bound-path/file');
for my $link (cdn77_query(path => '/bound-query/file', ip => '192.0.2.1'), cdn77_path(path => '/bound-path/file', ip => '192.0.2.1')) {
    $t->verdict_is([$link, from => '192.0.2.1'],        'valid',         'bound: its address');
    $t->verdict_is([$link, from => '::ffff:192.0.2.1'], 'valid',         'bound: the same, IPv4-mapped');
    $t->verdict_is([$link, from => '192.0.2.2'],        'bad_signature', 'bound: another address');
}
$t->verdict_is([cdn77_query(path => '/bound-query/file', ip => '2001:db8::1'), from => '2001:DB8:0::1'], 'valid', 'bound: IPv6');

$t->stop;
done_testing;
