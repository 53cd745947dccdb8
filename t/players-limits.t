#!/usr/bin/env perl

# Real players under maxStreams: 2. nginx runs the recipe two-streams, and hls.js runs in its player.js.
#
# A new stream stops another only after ten seconds. So all scenarios run side by side, each with a
# viewer of its own. A stream's name is PLAYER-SCENARIO-DEVICE.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use List::Util qw(uniq);
use POSIX qw(WNOHANG);
use Test::More;
use Time::HiRes ();

use SignedUrls::Jwt;
use SignedUrls::Media;
use SignedUrls::Nginx;
use SignedUrls::Recipe;
use SignedUrls::RemoteControl;

my $IDLE_TIMEOUT = 10;

# The players connect through a proxy, which stands for their network: it changes a stream's address
# once there is a file moved/NAME. A stream's name is in its host, or in ffmpeg's User-Agent.
my $t = recipe('two-streams' => sub {
    s{listen \S+;}{listen 127.0.0.1:%%PORT_recipe%%; access_log %%DIR%%/access.log seen;};
    $_ = <<'END' . $_ . $PLAYER_SITES;
map $host $stream { ~^(.*)\.example\.com$ $1; default $http_user_agent; }
log_format seen '$stream $msec $remote_addr $signed_urls_status $uri';
server {
    listen 127.0.0.1:%%PORT%% ssl;
    listen 127.0.0.1:%%PORT_plain%%;
    set $address 127.0.0.1;
    if (-f %%DIR%%/moved/$stream) { set $address 127.0.0.2; }
    location / {
        proxy_pass http://127.0.0.1:%%PORT_recipe%%;
        proxy_bind $address;
        proxy_set_header Host $http_host;
    }
}
END
});
my $policy = slurp($t->dir . '/policy.yaml');
$policy =~ s/idleTimeout: \K60/$IDLE_TIMEOUT/ or die "the recipe has no idleTimeout\n";
make_long_hls($t, '/film');
$t->certificate->write(secret => $JWT_SECRET, 'policy.yaml' => $policy)->start;
my $page = SignedUrls::RemoteControl->new($t);

my %ffmpeg;

sub play {
    my ($name) = @_;
    my $link = '/film/main.m3u8?token=' . jwt(path => '/film/main.m3u8', sub => $name =~ s/-\w+$//r, jti => $name);
    return $page->command(play => $name, links => ["https://$name.example.com$link"]) if $name =~ /^hlsjs/;
    $ffmpeg{$name} = spawn(qw(ffmpeg -nostdin -v quiet -re -probesize 1000 -user_agent), $name, '-i', $t->base('plain') . $link, qw(-c copy -f null -));
    return;
}

sub pause  { my ($name) = @_; return $ffmpeg{$name} ? kill(STOP => $ffmpeg{$name}) : $page->command(pause => $name) }
sub resume { my ($name) = @_; return $ffmpeg{$name} ? kill(CONT => $ffmpeg{$name}) : $page->command(resume => $name) }
sub stop   { my ($name) = @_; return $ffmpeg{$name} ? end(delete $ffmpeg{$name})   : $page->command(stop => $name) }

# Each argument is SCENARIO-DEVICE. Returns those streams' names for both players.
sub streams { return map { ("ffmpeg-$_", "hlsjs-$_") } @_ }

sub requests {
    my ($name) = @_;
    return map { my %request; @request{qw(time address status uri)} = split; \%request } slurp($t->dir . '/access.log') =~ /^\Q$name\E (.*)\n/mg;
}

sub statuses { return join ' ', uniq map { $_->{status} } requests(@_) }

# Waits until each stream has got a segment after $time, or has been refused, which a test then shows.
sub wait_for_segments {
    my ($time, @names) = @_;
    for my $name (@names) {
        wait_for("$name to play", sub {
            Time::HiRes::sleep(0.05);
            grep { $_->{status} ne 'valid' || $_->{uri} =~ /\.ts$/ && $_->{time} > $time } requests($name);
        });
    }
    return;
}

sub start {
    my (@names) = @_;
    play($_) for @names;
    return wait_for_segments(0, @names);
}

my @scenarios = qw(third channels pause address);
start(streams(map {"$_-tv"} @scenarios));
start(streams(map {"$_-phone"} @scenarios));

pause($_) for streams('pause-phone');
$t->write("moved/$_" => '') for streams('address-phone');
stop($_) for streams('channels-phone');
start(streams('third-tablet', 'channels-phone2'));
stop($_) for streams('channels-phone2');
start(streams('channels-phone3'));

my @playing = streams(qw(third-phone third-tablet channels-tv channels-phone3 pause-tv address-tv address-phone));
wait_for_segments(Time::HiRes::time() + 11, @playing);
for my $name (streams('pause-phone')) {
    wait_for("$name to be idle", sub { Time::HiRes::time() - (requests($name))[-1]{time} > $IDLE_TIMEOUT + 1 });
    resume($name);
}
push @playing, streams('pause-phone');

wait_for('the oldest ffmpeg to give up', sub { waitpid $ffmpeg{'ffmpeg-third-tv'}, WNOHANG });
stop('ffmpeg-third-tv');
wait_for('the oldest hls.js to give up', sub { $page->events('hlsjs-third-tv') ne 'link' });

# This is longer than a player's buffer, so each of the others is really playing.
wait_for_segments(Time::HiRes::time() + 4, @playing);

is statuses($_), 'valid too_many_streams', "$_: a third stream stops the oldest" for streams('third-tv');
is $page->events('hlsjs-third-tv'), 'link too_many_streams', 'the page reads the reason from another origin, and fetches no new link';
is statuses($_), 'valid', "$_ was never refused" for @playing;
is $page->events($_), 'link', "$_ still plays its first link" for grep {/^hlsjs/} @playing;
is join(' ', uniq map { $_->{address} } requests($_)), '127.0.0.1 127.0.0.2', "$_ changed its address" for streams('address-phone');

end($_) for values %ffmpeg;
$page->quit;
$t->stop;
done_testing;
