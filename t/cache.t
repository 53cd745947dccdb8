#!/usr/bin/env perl

# proxy_cache and slice: one entry for all links to a file, and a check on every request.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Nginx;
use SignedUrls::Sign;

my $video = join '', map { sprintf "%07d\n", $_ } 1 .. 500_000;
my $t     = SignedUrls::Nginx->new->serve(qw(/query/file /path/file /edge/file /live/main.m3u8 /live/seg.ts));
$t->write('html/slice/video' => $video, 'policy.yaml' => <<'END')->start(<<'END');
default: { algorithm: cloudflare, secret: right-secret }
exceptions:
  - { path: /path, algorithm: cdn77, type: PATH, secret: right-secret }
  - { path: /edge, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }], bindClientIp: true }
  - { path: /live, algorithm: cloudflare, secret: right-secret, session: { secret: session-secret, carrier: path } }
END
proxy_cache_path %%DIR%%/cache keys_zone=files:1m;
proxy_cache files;
proxy_cache_valid 200 206 1h;
log_format target $request_uri;
server {
    listen 127.0.0.1:%%PORT%% sndbuf=16k;
    signed_urls_config policy.yaml;
    set_real_ip_from 127.0.0.1;
    add_header X-Cache "$signed_urls_status $upstream_cache_status" always;
    location / { proxy_pass http://127.0.0.1:%%PORT_files%%; }
    location /slice {
        slice 256k;
        proxy_cache_key $uri$is_args$args$slice_range;
        proxy_set_header Range $slice_range;
        proxy_pass http://127.0.0.1:%%PORT_files%%;
    }
}
server { listen 127.0.0.1:%%PORT_files%%; access_log %%DIR%%/origin.log target; }
END

sub outcome { return join(' ', @{ $t->request(@_) }{qw(code x-cache)}) =~ s/ $//r }
sub fetched { return split /\n/, slurp($t->dir . '/origin.log') }

for (['/query/file', \&cloudflare], ['/path/file', \&cdn77_path]) {
    my ($path, $sign) = @$_;
    is outcome($sign->(path => $path, expires => time + 100)), '200 valid MISS', "$path: the first link";
    is outcome($sign->(path => $path, expires => time + 200)), '200 valid HIT',  "$path: another link";
    my $etag = $t->request($sign->(path => $path))->{etag};
    for (['X-Plain: 1', 200], ['Range: bytes=0-3', 206], ["If-None-Match: $etag", 304]) {
        my ($header, $code) = @$_;
        is outcome($sign->(path => $path), headers => [$header]), "$code valid HIT", "a good link with $header";
        is outcome($sign->(path => $path, expires => time - 9), headers => [$header]), '403 expired', 'an expired one';
    }
    is outcome($path), '403 missing', 'the clean URL';
}

my %edge = (base => $t->base, path => '/edge/file', prefix => $t->base . '/edge/', expires => time + 600);
my %cookie;
for (['192.0.2.1', 'MISS'], ['192.0.2.2', 'HIT']) {
    my ($ip, $cache) = @$_;
    my $response = $t->request(edgecdnx(%edge, ip => $ip), from => $ip);
    $cookie{$ip} = cookie_of($response);
    like "$response->{'x-cache'} " . grant_of($cookie{$ip}), qr/^valid $cache .*"ip":"$ip"/, "$ip gets a cookie of its own";
    unlike $response->{'set-cookie'}, qr/\n/, 'and no other';
}
my $later = $t->request('/edge/file', cookie => $cookie{'192.0.2.2'}, from => '192.0.2.2');
is_deeply [@$later{qw(x-cache set-cookie)}], ['valid HIT', undef], 'a hit brings no stored cookie';

for ([100, 'MISS'], [200, 'HIT']) {
    my $grant = $t->request(cloudflare(path => '/live/main.m3u8', expires => time + $_->[0]))->{location};
    is outcome($grant =~ s/main.m3u8/seg.ts/r), "200 valid $_->[1]", 'a segment behind a grant';
}
is_deeply [fetched], [qw(/query/file /path/file /edge/file /live/seg.ts)], 'the origin saw each clean URL once';

my $link = cloudflare(path => '/slice/video', expires => time + 3);
my $slices_by_then;
my $download = $t->request($link, midway => sub {
    wait_for('the link to expire', sub { $t->request($link, method => 'HEAD')->{code} == 403 });
    $slices_by_then = fetched;
});
cmp_ok $slices_by_then, '<', scalar fetched, 'slice: the link expired with slices still to fetch';
ok $download->{body} eq $video, 'and the download is whole';
is join('', grep {/\?/} fetched), '', 'no slice carried the token';

$t->stop;
done_testing;
