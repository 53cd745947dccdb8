#!/usr/bin/env perl

# What the carriers cookie and path need of a player in Chromium, through the CORS recipe.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use File::Path qw(make_path);
use Test::More;

use SignedUrls::Media;
use SignedUrls::Recipe;
use SignedUrls::Nginx;
use SignedUrls::Sign;

# The recipe's two public names, and a page on an unrelated site, all on one TLS port.
my $t = recipe(cors => sub {
    s/(listen \S+);/$1 ssl; server_name cdn.example.com;/;
    s{(https://www.example.com \S+)}{$1 https://player.test:%%PORT%% \$http_origin;};
    $_ .= $PLAYER_SITES;
});
# The recipe's own /channels/ has a partitioned cookie.
$t->certificate->write('policy.yaml' => slurp($t->dir . '/policy.yaml') . <<'END');
  - { path: /plain/, algorithm: cloudflare, secretFile: secret, session: { secretFile: session-secret } }
  - { path: /path/, algorithm: cloudflare, secretFile: secret, session: { secretFile: session-secret, carrier: path } }
END
make_hls($t, '/media');
make_dash($t, '/media');
$t->start;

my %entries = (hlsjs => 'main.m3u8', shaka => 'main.mpd', dashjs => 'main.mpd');
my ($played, $refused) = qw(played-4s failed-403);

# A case is a rule, whether the player sends credentials, and the outcome. Every player plays each,
# all at once. Each has a directory of its own, and so a cookie of its own.
sub outcomes_are {
    my ($site, $cookies, $title, @cases) = @_;
    my (@plays, %expected);
    for my $case (@cases) {
        my ($rule, $credentials, $outcome) = @$case;
        make_path($t->dir . "/html/$rule");
        for my $player (sort keys %entries) {
            my $name = "$rule/$player-" . ($credentials ? 'with' : 'without') . '-credentials';
            symlink '../media', $t->dir . "/html/$name";
            my $link = 'https://cdn.example.com' . cloudflare(path => "/$name/$entries{$player}");
            push @plays, { name => $name, player => $player, url => $link, credentials => $credentials };
            $expected{$name} = $outcome;
        }
    }
    my $outcomes = play_in_browser($t, $site, $cookies, \@plays);
    is $outcomes->{$_}, $expected{$_}, "$title: $_: $expected{$_}" for sort keys %expected;
    return;
}

my $other_site = 'https://player.test:' . $t->port;
outcomes_are('https://www.example.com', 'first-party', 'another origin of the same site', [plain => 1, $played], [plain => 0, $refused]);
outcomes_are($other_site, 'allowed',     'another site',                         [plain => 1, $played]);
outcomes_are($other_site, 'first-party', 'another site, no third-party cookies', [plain => 1, $refused], [channels => 1, $played]);
outcomes_are($other_site, 'blocked',     'another site, no cookies',             [channels => 1, $refused], [path => 0, $played]);

$t->stop;
done_testing;
