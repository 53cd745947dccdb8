#!/usr/bin/env perl

# ffmpeg plays whole streams from one link.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Media;
use SignedUrls::Nginx;
use SignedUrls::Sign;

my $t = SignedUrls::Nginx->new->write('policy.yaml' => <<'END');
default: &link { algorithm: cloudflare, secret: right-secret }
exceptions:
  - { <<: *link, path: /cookie/, session: { secret: session-secret } }
  - { <<: *link, path: /path/, session: { secret: session-secret, carrier: path } }
  - { <<: *link, path: /cookie-up/, session: { secret: session-secret, parents: 1 } }
  - { <<: *link, path: /path-up/, session: { secret: session-secret, carrier: path, parents: 1 } }
  - { <<: *link, path: /named/, session: { secret: session-secret, carrier: playlist, entryNames: [Manifest] } }
  - { <<: *link, path: /live/, session: { secret: session-secret, ttl: 6, renewWithin: 5, maxLifetime: 12 } }
  - { path: /edge/, algorithm: edgecdnx, keys: [{ name: k1, secret: right-secret }] }
  - { path: /front/, algorithm: alibaba, type: b, secret: right-secret, session: { secret: session-secret } }
END
make_hls($t, '/media/hls');
make_dash($t, '/media/dash');
symlink 'media', $t->dir . "/html/$_" for qw(cookie path cookie-up path-up named edge front);
symlink 'main.mpd', $t->dir . '/html/media/dash/Manifest';
$t->start(<<'END');
log_format seen '$msec $status $signed_urls_status $signed_urls_expires $signed_urls_uri';
server {
    listen 127.0.0.1:%%PORT%%;
    signed_urls_config policy.yaml;
    access_log %%DIR%%/access.log seen;
}
END
my $base = $t->base;

sub requests {
    my ($pattern) = @_;
    return grep { $_->{uri} =~ $pattern } map { my %line; @line{qw(time code status expires uri)} = split; \%line } split /\n/, slurp($t->dir . '/access.log');
}

is frames_played($base . cloudflare(path => '/media/hls/main.m3u8')), 0, 'without a session, only the playlist loads';
for my $carrier (qw(cookie path)) {
    is frames_played($base . cloudflare(path => "/$carrier/$_")), $FRAMES, "$carrier: $_" for qw(hls/main.m3u8 dash/main.mpd);
    is join(' ', map { $_->{status} } requests(qr{^/$carrier/hls/keys/aes})), 'valid', 'the AES key was checked too';
    is frames_played($base . cloudflare(path => "/$carrier-up/hls/low/variant.m3u8")), $FRAMES, "$carrier: with parents, a playlist whose key is in ../keys/";
}
is frames_played($base . cloudflare(path => '/named/dash/Manifest')), $FRAMES, 'playlist: a manifest with no extension, by entryNames';
is frames_played($base . alibaba_b(path => '/front/hls/main.m3u8')), $FRAMES, 'a link with its token in the path';
is frames_played($base . edgecdnx(base => $base, path => '/edge/hls/main.m3u8', prefix => "$base/edge/hls/")), $FRAMES, 'an EdgeCDN-X prefix link';
is join(' ', map { $_->{uri} } grep { $_->{status} ne 'valid' } requests(qr{^/(?!media)})), '', 'nothing was refused on the way';
$t->verdict_is("/$_/hls/low/variant0.ts", 'missing', "$_: a segment without its grant") for qw(cookie path edge);
is frames_played($base . cloudflare(path => "/$_/hls/low/variant.m3u8")), 0, "$_: without parents, ../keys/ is out of reach" for qw(cookie path);

# A live stream: the playlist moves on with the clock, and the player keeps reloading its first URL.
mkdir $t->dir . '/html/live';
my $encoder = spawn(qw(ffmpeg -nostdin -v error -re -f lavfi -i testsrc=size=160x120:rate=10:duration=200
    -c:v libx264 -tune zerolatency -g 5 -hls_time 0.5 -hls_list_size 20 -hls_flags temp_file), $t->dir . '/html/live/main.m3u8');
wait_for('the live stream', sub { -e $t->dir . '/html/live/main3.ts' });
my $link_ends = time + 4;
my $player    = spawn(qw(ffmpeg -nostdin -v quiet -probesize 1000 -i), $base . cloudflare(path => '/live/main.m3u8', expires => $link_ends),
    qw(-flush_packets 1 -f framecrc), $t->dir . '/frames');
wait_for('a refusal', sub { grep { $_->{status} ne 'valid' } requests(qr{^/live/}) });
end($_) for $player, $encoder;

my @served = grep { $_->{status} eq 'valid' } requests(qr{^/live/});
my ($refusal) = grep { $_->{status} ne 'valid' } requests(qr{^/live/});
ok +(grep { $_->{time} > $link_ends + 1 && $_->{uri} =~ /m3u8/ } @served), 'live: the playlist loads after the link has expired';
ok +(grep { $_->{time} > $served[0]{time} + 7 && $_->{uri} =~ /ts$/ } @served), 'segments load after the first cookie has';
cmp_ok scalar(() = slurp($t->dir . '/frames') =~ /^0,/mg), '>', 70, 'and are decoded';
is $refusal->{status}, 'expired', 'then it stops';
# Each use of the link, while it holds, starts a new session.
ok $refusal->{expires} > $served[0]{time} + 10 && $refusal->{expires} <= $link_ends + 12, 'at maxLifetime';

$t->stop;
done_testing;
