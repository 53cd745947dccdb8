#!/usr/bin/env perl

# What many tenants cost under "watch", with 4 workers, and then what a request costs against one key.
#
#   tenants.pl [changes | requests] [TENANTS...]

use strict;
use warnings;

use FindBin;
use lib $FindBin::Bin, "$FindBin::Bin/../t/lib";

use Digest::SHA qw(hmac_sha256 sha256_hex);
use File::Temp qw(tempdir);
use List::Util qw(max shuffle);
use Time::HiRes qw(sleep);

use Cases;
use Pipeline;
use SignedUrls::Nginx;
use SignedUrls::Sign;
use Usage;

my ($WORKERS, $CHANGES) = (4, 5);
my ($GENERATIONS, $ROUNDS_EACH, $REQUESTS) = (7, 20, 1500);
my $PATH = '/videos/2026/season-01/ep-02/seg-00042.ts';

my $only  = @ARGV && $ARGV[0] =~ /^[a-z]/ ? shift : '';
my @sizes = @ARGV ? @ARGV : (10_000, 100_000);

sub host   { return sprintf 't%06d.example.com', $_[0] }
sub secret { return sha256_hex($_[0]) }

my %SIGN = (
    cloudflare => sub { cloudflare(path => $PATH, expires => $FAR_OFF, secret => $_[0]) },
    jwt        => sub {
        my $signed = unpadded('{"alg":"HS256"}') . '.' . unpadded(qq({"exp":$FAR_OFF,"path":"$PATH"}));
        "$PATH?token=$signed." . unpadded(hmac_sha256($signed, $_[0]));
    },
);

sub write_key {
    my ($directory, $name, $key) = @_;
    open my $file, '>', "$directory/$name" or die "$name: $!\n";
    print {$file} "$key\n";
    close $file or die "$name: $!\n";
    return;
}

# A directory in which the first tenant has a secret, and each other one has $public_key or a secret.
sub key_directory {
    my ($tenants, $public_key) = @_;
    my $directory = tempdir('signed-urls-XXXXXX', TMPDIR => 1, CLEANUP => 1);
    write_key($directory, host($_), $_ > 1 && $public_key || secret($_)) for 1 .. $tenants;
    return $directory;
}

sub policy { return "tenant: \$host\ndefault: { algorithm: $_[0], keyDirectory: $_[1] }" }

# The seconds from writing a new key until every worker accepts it.
sub add_key {
    my ($t, $directory, $number) = @_;
    my ($key, %accepted) = secret("new $number");
    sleep rand 0.2;
    write_key($directory, host($number) . '__new', $key);
    return seconds(sub {
        wait_for('the new key', sub {
            my $response = $t->request($SIGN{jwt}->($key), host => host($number));
            $accepted{ $response->{'x-worker'} } = 1 if $response->{code} == 200;
            keys %accepted == $WORKERS;
        });
    });
}

sub measure_changes {
    my ($tenants, $kind) = @_;
    my $t = SignedUrls::Nginx->new(main => "worker_processes $WORKERS;", plain => 1);
    my $directory = key_directory($tenants, $kind eq 'RSA' && slurp($t->key_pair(rsa => 'RSA')->dir . '/rsa.pem'));
    $t->write('policy.yaml' => policy(jwt => $directory))->configure(<<'END');
keepalive_requests 1000000000;
server { listen 127.0.0.1:%%PORT%% reuseport; signed_urls_config policy.yaml watch; signed_urls_log_level debug; add_header X-Worker $pid; location / { empty_gif; } }
END
    my $load = median(map { seconds(sub { succeed($t->command, '-t') }) } 1 .. 3);
    $t->start;
    wait_for('all workers', sub { $t->workers == $WORKERS });
    my @pids    = ($t->pid, $t->workers);
    my $request = request_timer($t, $SIGN{jwt}->(secret(1)), host => host(1));
    my ($at_start, $idle, @times) = (mib(@pids), idle_percent(@pids));
    my $wait = largest_during($t, $request, sub { @times = map { add_key($t, $directory, $_) } 1 .. $CHANGES });
    sleep 1;
    printf "| %s | %s | %.2f | %.0f | %.0f | %.2f | %.2f | %.1f |\n", thousands($tenants), $kind, $load, $at_start, mib(@pids), $idle,
        max(@times), $wait * 1000;
    $t->quit;
    return;
}

# Each request is for a tenant drawn at random from the first $active. All servers get requests of the same length.
sub measure_requests {
    my ($algorithm, $tenants, $active, $directory) = @_;
    my @servers = map {
        my ($server, $policy, $key) = @$_;
        my $case = { module => 1, server => "signed_urls_config $server;", files => { 'policy.yaml' => $policy } };
        +{ nginx => nginx_for($case, wrapper => [qw(taskset -c 0)]), requests => [map { [$SIGN{$algorithm}->($key->($_)), host => host($_)] } 1 .. $active] };
    } (
        ['policy.yaml',       "default: { algorithm: $algorithm, secret: '${\ secret(1)}' }", sub { secret(1) }],
        ['policy.yaml watch', "default: { algorithm: $algorithm, secret: '${\ secret(1)}' }", sub { secret(1) }],
        ['policy.yaml watch', policy($algorithm, $directory),                                 \&secret],
    );
    my (@times, @against_fixed, @against_watched, $resident);
    succeed('taskset', '-pc', 1, $$);
    for (1 .. $GENERATIONS) {
        my @clients = map { Pipeline->new($algorithm, $_->{nginx}->start, @{ $_->{requests}[0] }) } @servers;
        my $before  = mib($servers[2]{nginx}->pid);
        $clients[$_]->draw_from([map { Pipeline::text_of(@$_) } @{ $servers[$_]{requests} }]) for 0 .. $#servers;
        $resident = mib($servers[2]{nginx}->pid) - $before;
        for (1 .. $ROUNDS_EACH) {
            my @round;
            $round[$_] = $clients[$_]->microseconds($REQUESTS) for shuffle 0 .. $#servers;
            push @times,           $round[2];
            push @against_fixed,   $round[2] / $round[0];
            push @against_watched, $round[2] / $round[1];
        }
        @clients = ();
        $_->{nginx}->quit('TERM') for @servers;
    }
    succeed('taskset', '-pc', '0,1', $$);
    printf "| %s | %s | %s | %.2f | %.3f | %.3f | %.0f |\n", $algorithm, thousands($tenants), thousands($active),
        (map { median(@$_) } \@times, \@against_watched, \@against_fixed), $resident;
    return;
}

if ($only ne 'requests') {
    print "| Tenants | Keys | `nginx -t`, s | All of nginx, MiB | After changes, MiB | CPU when idle, % of a core | A new key works, s | Longest request, ms |\n";
    print '| ---: | --- |', ' ---: |' x 6, "\n";
    for my $kind (qw(secrets RSA)) {
        measure_changes($_, $kind) for @sizes;
    }
    print "\nThe time until a new key works in every worker is the longest of $CHANGES.\n\n";
}
if ($only ne 'changes') {
    print "| Check | Tenants | Of them in use | Microseconds a request | Of one key, with `watch` | Of one key, without | A worker's MiB for the keys in use |\n";
    print '| --- |', ' ---: |' x 6, "\n";
    for my $tenants (@sizes) {
        my $directory = key_directory($tenants);
        for my $active (100, $tenants) {
            measure_requests($_, $tenants, $active, $directory) for sort keys %SIGN;
        }
    }
}
