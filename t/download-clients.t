#!/usr/bin/env perl

# Under maxUses: 1, real clients finish a download that was interrupted. nginx runs the recipe one-time-download.

use strict;
use warnings;

use FindBin;
use lib "$FindBin::Bin/lib";

use Digest::SHA qw(sha256 sha256_hex);
use List::Util qw(max);
use Test::More;

use SignedUrls::Jwt;
use SignedUrls::Media;
use SignedUrls::Nginx;
use SignedUrls::Recipe;

my $MEBIBYTE = 2**20;
my $SIZE     = 16 * $MEBIBYTE;

# Each response stalls after 1.5 MiB, so no client can finish until the test changes phase.conf.
my $t = recipe('one-time-download' => sub {
    s/(listen \S+);/$1 ssl; listen 127.0.0.1:%%PORT_plain%%; include phase.conf; default_type application\/octet-stream;/;
    $_ = q(ssl_certificate tls.crt; ssl_certificate_key tls.key; log_format seen '$uri $status $signed_urls_status $http_range';) . $_;
});
my $dir = $t->dir;

# A reload then closes the connections that are open, as a failing network would.
$t->write('nginx.conf' => "worker_processes 2; worker_shutdown_timeout 100ms;\n" . slurp("$dir/nginx.conf"));

# No two blocks are alike, so a piece at the wrong offset shows.
my $content = join '', map { sha256($_) x 32 } 1 .. $SIZE / 1024;
my @clients = qw(aria2 chromium curl wget);
my %links   = map { $_ => "/$_.dat?token=" . jwt(path => "/$_.dat", jti => $_) } @clients;
$t->certificate->write(secret => $JWT_SECRET, 'saved/.keep' => '', map { ("html/$_.dat" => $content) } @clients);
$t->write('phase.conf' => 'access_log %%DIR%%/stalled.log seen; limit_rate_after 1536k; limit_rate 1k;')->start;

my %commands = (
    curl  => [qw(curl -q -sS --fail -C - -o), "$dir/saved/curl.dat"],
    wget  => [qw(wget --no-config -q -c -O),  "$dir/saved/wget.dat"],
    aria2 => [qw(aria2c --no-conf -q -x4 -s4 -k1M --file-allocation=none --disk-cache=0 -o aria2.dat -d), "$dir/saved"],
);
push @{ $commands{$_} }, $t->base('plain') . $links{$_} for keys %commands;

# A shell starts a background job with SIGINT ignored, and the clients would inherit that.
local $SIG{INT} = 'DEFAULT';
my %pids = map { $_ => spawn(@{ $commands{$_} }) } keys %commands;

# Chromium asks before it keeps a download that looks unsafe, so this one is a .dat file over HTTPS.
my $browser = start_chromium($t, "https://cdn.example.com$links{chromium}", download => { default_directory => "$dir/saved" });

sub saved_size { return max 0, map { -s || 0 } glob "$dir/saved/$_[0]" }

# aria2 writes its four pieces into one sparse file, and the last of them starts in the second half.
wait_for("$_ to get a part", sub { saved_size("$_.dat") > $MEBIBYTE }) for qw(curl wget);
wait_for('aria2 to get its parts', sub { saved_size('aria2.dat') > $SIZE / 2 + $MEBIBYTE });
wait_for('Chromium to get a part', sub { saved_size('*.crdownload') > $MEBIBYTE });

# The commands are stopped as by Ctrl-C. Chromium loses its connection in the reload, and resumes by itself.
kill INT => values %pids;
for my $pid (values %pids) {
    waitpid $pid, 0;
    end($pid);
}
isnt sha256_hex(slurp("$dir/saved/$_.dat")), sha256_hex($content), "$_ has not finished" for @clients;
ok -s "$dir/saved/aria2.dat.aria2", 'aria2 has recorded which pieces it has';
$t->write('phase.conf' => 'access_log %%DIR%%/resumed.log seen;')->reload or die "nginx refused the reload\n";

is run(qw(timeout -s KILL 100), @{ $commands{$_} })->{exit}, 0, "$_ finishes when it is run again" for sort keys %commands;
wait_for('Chromium to finish', sub { -e "$dir/saved/chromium.dat" });
end($browser);

for my $client (@clients) {
    is sha256_hex(slurp("$dir/saved/$client.dat")), sha256_hex($content), "$client has the right bytes";
    is succeed(qw(curl -q -s -o /dev/null -w %{http_code} --interface 127.0.0.2), $t->base('plain') . $links{$client}), 410, "$client: another address is refused";
}
$t->stop;

for my $client (@clients) {
    my @statuses = (slurp("$dir/stalled.log") . slurp("$dir/resumed.log")) =~ m{^/$client\.dat \d+ (\w+)}mg;
    is join(' ', grep { $_ ne 'valid' } @statuses), 'used_up', "$client: only the other address was refused, as used_up";
    like slurp("$dir/resumed.log"), qr{^/$client\.dat 206 valid bytes=[1-9]\d{6,}-}m, "$client resumed in the middle of the file";
}
cmp_ok scalar(() = slurp("$dir/stalled.log") =~ m{^/aria2\.dat 20[06] }mg), '>', 1, 'aria2 used several connections';
done_testing;
