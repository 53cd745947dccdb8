package SignedUrls::Sync;

# A machine with a list of revocations, and signed-urls sync running on it.

use strict;
use warnings;

use Exporter qw(import);
use Test::More;

use SignedUrls::Nginx;

our @EXPORT = qw(machine list said entries command start_sync says gets fake_clock);

delete $ENV{SIGNED_URLS_REDIS};

sub machine {
    return SignedUrls::Nginx->new->write(list => $_[0] // '', 'policy.yaml' => "revocations: list\ndefault: { algorithm: cloudflare, secret: right-secret }");
}
sub list    { return slurp($_[0]->dir . '/list') }
sub said    { return slurp($_[0]->dir . '/sync.log') }
sub entries { return list($_[0]) =~ /^([^\s#].*)$/mg }
sub command { return ($COMMAND, $_[1], '--config', $_[0]->dir . '/policy.yaml') }

my @started;

# libfaketime leaves its shared memory behind when its process is killed.
END { unlink map { ("/dev/shm/faketime_shm_$_", "/dev/shm/sem.faketime_sem_$_") } @started }

sub start_sync {
    my ($t, $url, @wrapper) = @_;
    unlink $t->dir . '/sync.log';
    push @started, spawn({ output => $t->dir . '/sync.log' }, @wrapper, command($t, 'sync'), '--redis', $url);
    return $t->{sync} = $started[-1];
}

sub says {
    my ($t, $pattern, $name) = @_;
    wait_for($name, sub { said($t) =~ $pattern });
    return pass $name;
}

sub gets {
    my ($t, $line, $name) = @_;
    wait_for($name // $line, sub { list($t) =~ /^\Q$line\E$/m });
    return $name && pass $name;
}

# A wrapper that runs a command under libfaketime, with these variables. The faketime command
# itself would override a time that is given in a file.
sub fake_clock {
    my (@variables) = @_;
    my $library = succeed(qw(faketime -f +0 printenv LD_PRELOAD)) =~ s/\n//r;
    return ('env', "LD_PRELOAD=$library", @variables);
}

1;
