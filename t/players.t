#!/usr/bin/env perl

# Under carrier playlist, real players play every layout from one link: ffmpeg, and three in Chromium,
# from a page on another site with cookies blocked. nginx runs the CORS recipe.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Test::More;

use SignedUrls::Layouts;
use SignedUrls::Media;
use SignedUrls::Nginx;
use SignedUrls::Recipe;
use SignedUrls::Sign;

# Each play has a name, by which the log tells them apart: its host, or ffmpeg's User-Agent.
my $t = recipe(cors => sub {
    s/signed_urls_base_url .*//;
    s{(https://www.example.com \S+)}{$1 https://player.test:%%PORT%% \$http_origin;};
    s{(listen \S+);}{<<"END"}e;
$1 ssl;
listen 127.0.0.1:%%PORT_plain%%;
access_log %%DIR%%/access.log seen;
location ~ $FROM_ORIGIN {
    proxy_pass http://127.0.0.1:%%PORT_packager%%;
    proxy_set_header X-Play \$play;
    proxy_set_header X-Origin \$scheme://\$http_host;
}
END
    $_ = <<'END' . $_ . $PLAYER_SITES;
map $host $play { ~^(.*)\.example\.com$ $1; default $http_user_agent; }
log_format seen '$play $signed_urls_status $status $signed_urls_request_uri';
types { application/vnd.apple.mpegurl m3u8; application/dash+xml mpd; video/mp2t ts; video/mp4 mp4 m4s; text/vtt vtt; }
END
});
my @layouts  = make_layouts($t);
my $packager = spawn({ output => $t->dir . '/packager.log' }, 'node', "$ROOT/t/clients/origin.mjs", $t->port('packager'), $t->dir . '/html');
$t->certificate->start;
wait_for('the packager', sub { slurp($t->dir . '/packager.log') =~ /listening/ });

my %formats = (ffmpeg => qr/m3u8|mpd/, hlsjs => qr/m3u8/, shaka => qr/m3u8|mpd/, dashjs => qr/mpd/);
my @plays;
for my $player (sort keys %formats) {
    for my $layout (grep { $_->{path} =~ $formats{$player} } @layouts) {
        my $name = "$player-$layout->{name}";
        # ffmpeg 5.1 does not get through a SegmentList, even with no module.
        next if $name =~ /^ffmpeg-(?:list|dash-ranges)$/;
        my $link = ($player eq 'ffmpeg' ? $t->base('plain') : "https://$name.example.com") . cloudflare(path => $layout->{path});
        my $cmcd = $player ne 'ffmpeg' && $name =~ /query|parts|location/;
        push @plays, { layout => $layout, player => $player, name => $name, url => $link, cmcd => $cmcd ? 1 : 0 };
    }
}

# ffmpeg takes subtitles only as an experiment.
my %running = map { $_->{name} => play_in_ffmpeg($_->{url}, '-user_agent', $_->{name}, qw(-strict experimental)) } grep { $_->{player} eq 'ffmpeg' } @plays;
my $outcomes = play_in_browser($t, 'https://player.test:' . $t->port, 'blocked',
    [map { +{ %{$_}{qw(player name url cmcd)} } } grep { !$running{ $_->{name} } } @plays]);
$outcomes->{$_} = $running{$_}->() for keys %running;

my %requests;
for (split /\n/, slurp($t->dir . '/access.log')) {
    my ($play, $status, $answer) = split / /, $_, 3;
    push @{ $requests{$play} }, { status => $status, answer => $answer };
}

# The live streams whose link the player keeps loading, so that it must outlast the viewing.
my $reloads_link = qr/-live-(?:media|dash)$|^ffmpeg-live-location$/;

for my $play (@plays) {
    my ($name, $player) = @{$play}{qw(name player)};
    my @answers = map { $_->{answer} } @{ $requests{$name} };
    my @wanted  = @{ $play->{layout}{fetches} };
    # ffmpeg knows no parts, and reads every representation.
    @wanted = qr{/parts/whole-3} if $name eq 'ffmpeg-live-parts';
    push @wanted, qr{/timed/20000/}, qr{/timed/21000/} if $name eq 'ffmpeg-time';
    push @wanted, qr/su-grant=.*CMCD=|CMCD=.*su-grant=/ if $play->{cmcd};
    push @wanted, qr/moving.mpd\?.*su-grant=/ if $name =~ /live-location/ && $name !~ $reloads_link;
    my %found = (
        outcome   => $outcomes->{$name},
        refused   => [map {"$_->{status} $_->{answer}"} grep { $_->{status} ne 'valid' } @{ $requests{$name} }],
        unfetched => [grep { my $pattern = $_; !grep { /^20[06] / && /$pattern/ } @answers } @wanted],
    );
    my $whole = $player eq 'ffmpeg' ? $FRAMES : 'played-4s';
    # Where a live stream starts is up to the player and its clock.
    $whole = $found{outcome} if $name =~ /-live-/ && $found{outcome} =~ /^played-[1-3]s$/;
    is_deeply \%found, { outcome => $whole, refused => [], unfetched => [] }, $name or diag explain \%found, \@answers;
    cmp_ok scalar(grep {/[?&]mac=/} @answers), '>', 1, "$name: the player reloads the link itself" if $name =~ $reloads_link;
}
unlike $t->log, qr/signed_urls: playlist:/, 'every URL got its grant';
is $t->body($_, port => 'plain'), 'status 403', "$_ needs one" for qw(/hls/one-3.ts /keys/aes /film/text/1.vtt /timed/20000/0.m4s /live/parts.m3u8);

end($packager);
$t->stop;
done_testing;
